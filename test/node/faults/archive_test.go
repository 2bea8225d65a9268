//go:build long

package faults

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/s3test"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

func TestPostgreSQLComesBackFromItsArchive(t *testing.T) {
	const size, url, mostLost = 512 << 20, "s3://" + s3test.Bucket + "/db", 15
	d, v := startWithVolume(t, size)
	env, key := s3test.Start(t), filepath.Join(d.Dir, "key")
	archive := func(args ...string) *exec.Cmd {
		cmd := exec.CommandContext(t.Context(), testenv.Binary(t), append([]string{"archive"}, args...)...)
		for name, value := range env {
			cmd.Env = append(cmd.Env, name+"="+value)
		}
		return cmd
	}
	text, err := archive("keygen").Output()
	d.Must(errors.Join(err, os.WriteFile(key, text, 0o600)))

	p := newPostgres(t, d, v, "first")
	output(t, p.command("initdb", "--data-checksums", "--no-locale", "--username=test", "--auth=trust"), "")
	p.start()
	output(t, p.command("pgbench", "--initialize", "--quiet", "--scale=5"), "")
	output(t, p.client(0), "create table precious as select generate_series(1, 1000) id;")
	var usage syscall.Statfs_t
	d.Must(syscall.Statfs(v.Target, &usage))
	v.WriteSynced("up to 80%", drivertest.Noise(int(int64(usage.Bavail)*usage.Bsize-size/5)))
	push, load := archive("push", v.Target, url, "--key", key, "--watch"), p.command("pgbench", "--client=4", "--rate=200", "--time=600")
	push.Stderr = t.Output()
	d.Must(errors.Join(push.Start(), load.Start()))
	time.Sleep(35 * time.Second)
	beforeDrop := time.Now().Format(time.RFC3339)
	output(t, p.client(0), "drop table precious;")
	time.Sleep(24 * time.Second)

	// The disk goes between two pushes, with the database at work.
	number := func(query string) float64 {
		n, err := strconv.ParseFloat(strings.TrimSpace(output(t, p.client(0), query)), 64)
		d.Must(err)
		return n
	}
	const lastCommit = "select extract(epoch from max(mtime)) from pgbench_history;"
	committed := number(lastCommit)
	d.Must(errors.Join(push.Process.Kill(), load.Process.Kill()))
	_, _ = push.Wait(), load.Wait() // they were killed
	p.abandon()
	d.Must(errors.Join(v.Unpublish(), v.Unstage(), v.Delete()))

	restore := func(at string) {
		v := d.Create(drivertest.Spec{Name: at, Size: size})
		d.Must(os.Remove(v.Image))
		output(t, archive("restore", url, v.Image, "--key", key, "--at", at), "")
		d.Must(v.Publish())
		p = newPostgres(t, d, v, "from "+strings.ReplaceAll(at, ":", ""))
		p.start()
		p.verify()
	}
	restore("now")
	lost := committed - number(lastCommit)
	if t.Logf("%.1f s of commits are lost", lost); lost > mostLost {
		t.Errorf("that is more than %d", mostLost)
	}
	restore(beforeDrop)
	if rows := number("select count(*) from precious;"); rows != 1000 {
		t.Errorf("before the drop, the table has %v rows", rows)
	}
}
