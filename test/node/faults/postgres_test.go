//go:build long

package faults

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

// nobody runs the server, which refuses to be root.
const nobody = 65534

// postgres is a private instance, which listens only on a socket in home.
type postgres struct {
	t               *testing.T
	d               *drivertest.Driver
	bin, home, data string
	options         []string
	server          *exec.Cmd
	ended           chan error
}

func (p *postgres) command(name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(p.t.Context(), filepath.Join(p.bin, name), args...)
	cmd.Dir, cmd.Env = p.home, []string{"PGDATA=" + p.data, "PGHOST=" + p.home, "PGUSER=test", "PGDATABASE=postgres", "HOME=" + p.home}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	// Unlike SIGKILL, this lets a server end its children and free its shared memory.
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGQUIT) }
	return cmd
}

func (p *postgres) start() {
	log, err := os.Create(filepath.Join(p.home, "log"))
	p.d.Must(err)
	defer log.Close()
	server := p.command("postgres", append([]string{"-k", p.home, "-c", "listen_addresses=", "-c", "restart_after_crash=off"}, p.options...)...)
	server.Stderr = log
	p.d.Must(server.Start())
	ended := make(chan error, 1)
	go func() { ended <- server.Wait() }()
	p.server, p.ended = server, ended
	p.d.Eventually("PostgreSQL has recovered", func() bool {
		if len(ended) > 0 {
			p.t.Fatal("PostgreSQL ended by itself")
		}
		return p.command("pg_isready").Run() == nil
	})
}

func (p *postgres) client(int) *exec.Cmd {
	return p.command("psql", "--no-psqlrc", "--quiet", "--no-align", "--tuples-only", "--set", "ON_ERROR_STOP=1")
}

func (p *postgres) verify() {
	output(p.t, p.command("pg_amcheck", "--install-missing", "--heapallindexed", "--parent-check"), "")
	p.d.Must(p.stop(syscall.SIGINT))
	output(p.t, p.command("pg_checksums", "--check"), "")
	p.start()
}

func (p *postgres) abandon() { _ = p.stop(syscall.SIGQUIT) } // it may have panicked already

func (p *postgres) stop(how syscall.Signal) error {
	if p.server == nil {
		return nil
	}
	defer func() { p.server = nil }()
	return errors.Join(p.server.Process.Signal(how), <-p.ended)
}

// newPostgres prepares an instance whose data is in the volume.
func newPostgres(t *testing.T, d *drivertest.Driver, v drivertest.Volume, name string) *postgres {
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/postgres") // the pattern is well formed
	testenv.Need(t, func() error {
		if len(found) == 0 {
			return errors.New("needs Debian's postgresql")
		}
		return nil
	})
	p := &postgres{t: t, d: d, bin: filepath.Dir(found[len(found)-1]), home: filepath.Join(d.Dir, name), data: v.Path("data")}
	for _, dir := range []string{d.Dir, filepath.Dir(v.Target)} {
		d.Must(os.Chmod(dir, 0o711))
	}
	for _, dir := range []string{p.home, p.data} {
		d.Must(errors.Join(os.MkdirAll(dir, 0o700), os.Chown(dir, nobody, nobody)))
	}
	t.Cleanup(func() {
		p.abandon()
		if log, _ := os.ReadFile(filepath.Join(p.home, "log")); t.Failed() {
			t.Logf("the end of PostgreSQL's log:\n%s", log[max(0, len(log)-4000):])
		}
	})
	return p
}

func smallPostgres(t *testing.T) (*drivertest.Driver, drivertest.Volume, *postgres) {
	d, v := startWithVolume(t, 192<<20)
	p := newPostgres(t, d, v, "postgres")
	// So little WAL puts checkpoints and the reuse of WAL files among the kills.
	p.options = []string{"-c", "min_wal_size=2MB", "-c", "max_wal_size=4MB", "-c", "shared_buffers=2MB", "-c", "autovacuum_naptime=1"}
	output(t, p.command("initdb", "--data-checksums", "--wal-segsize=1", "--no-locale", "--username=test", "--auth=trust"), "")
	return d, v, p
}

func TestPostgreSQLKeepsItsCommitsWhenItsMountBreaks(t *testing.T) {
	d, v, p := smallPostgres(t)
	killUnder(t, d, v, p)
}

func TestPostgreSQLRunsThroughKillsAndHandovers(t *testing.T) {
	d, v, p := smallPostgres(t)
	runThrough(t, d, v, p)
}
