// Package browse tests the page in a real browser, as `nilfs-csi browse` serves it.
package browse

import (
	"bufio"
	"errors"
	"io"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// rig is a directory with the image data.img, whose past starts three hours ago.
type rig struct {
	*testing.T
	dir, program string
	image        volume.Image
}

func newRig(t *testing.T) rig {
	r := rig{T: t, dir: t.TempDir(), program: testenv.Binary(t)}
	r.image = volume.Image(filepath.Join(r.dir, "data.img"))
	_, err := r.image.Format(512<<20, nilfs.FormatOptions{})
	testenv.Must(t, err)
	r.edit(3*time.Hour, func(e editor) {
		e.write("dated", "")
		e.remove("dated")
	})
	v, err := r.image.OpenInProcess(true)
	testenv.Must(t, err)
	testenv.Must(t, errors.Join(v.DeleteCheckpoints([]nilfs.CheckpointNo{1}), v.Close()))
	return r
}

// editor changes files by their paths.
type editor struct {
	t    *testing.T
	tree *nilfs.Tree
}

// edit makes one checkpoint, dated some time ago.
func (r rig) edit(ago time.Duration, change func(editor)) nilfs.CheckpointNo {
	at := time.Now().Add(-ago)
	v, err := r.image.OpenEngine(nilfs.Options{Manual: true, Now: func() time.Time { return at }})
	testenv.Must(r, err)
	change(editor{r.T, v.Engine().Present()})
	no, err := v.Sync()
	testenv.Must(r, errors.Join(err, v.Close()))
	return no
}

// open creates what is missing of a path.
func (e editor) open(name string, mode nilfs.Mode) nilfs.Ino {
	if name == "." {
		return nilfs.RootIno
	}
	dir := e.parent(name)
	a, err := e.tree.Lookup(dir, path.Base(name))
	if errors.Is(err, fs.ErrNotExist) {
		a, err = e.tree.Create(dir, path.Base(name), nilfs.NewFile{Mode: mode})
	}
	testenv.Must(e.t, err)
	return a.Ino
}

func (e editor) parent(name string) nilfs.Ino { return e.open(path.Dir(name), ondisk.ModeDir|0o755) }

// write does not truncate.
func (e editor) write(name, contents string) {
	_, err := e.tree.WriteAt(e.open(name, ondisk.ModeRegular|0o644), []byte(contents), 0)
	testenv.Must(e.t, err)
}

func (e editor) remove(name string) {
	testenv.Must(e.t, e.tree.Unlink(e.parent(name), path.Base(name)))
}

func (e editor) rename(from, to string) {
	testenv.Must(e.t, e.tree.Rename(e.parent(from), path.Base(from), e.parent(to), path.Base(to), false))
}

// start runs the program until the test ends, or stop is called.
func (r rig) start(args ...string) (output *bufio.Reader, stop func()) {
	cmd := exec.Command(r.program, args...)
	cmd.Dir, cmd.Stderr = r.dir, r.Output()
	out, err := cmd.StdoutPipe()
	testenv.Must(r, err)
	testenv.Must(r, cmd.Start())
	stop = func() {
		if cmd.ProcessState == nil {
			testenv.Must(r, errors.Join(cmd.Process.Signal(syscall.SIGINT), cmd.Wait()))
		}
	}
	r.Cleanup(stop)
	return bufio.NewReader(out), stop
}

// browse gives the page's address.
func (r rig) browse(target string) (address string, stop func()) {
	out, stop := r.start("browse", target, "--open=false")
	line, err := out.ReadString('\n')
	testenv.Must(r, err)
	return strings.TrimSpace(line), stop
}

// mount puts the image at data.
func (r rig) mount() (dir string) {
	testenv.Need(r, testenv.FUSE)
	dir = filepath.Join(r.dir, "data")
	testenv.Must(r, os.Mkdir(dir, 0o755))
	r.start("mount", "data.img", "data")
	testenv.Eventually(r, time.Minute, "it is mounted", func() bool {
		files, _ := os.ReadDir(dir)
		return len(files) > 0
	})
	return dir
}

// sh runs a command that the page has shown.
func (r rig) sh(command string) string {
	cmd := exec.CommandContext(r.Context(), "bash", "-o", "pipefail", "-c", command)
	cmd.Dir, cmd.Env, cmd.Stderr = r.dir, append(os.Environ(), "PATH="+filepath.Dir(r.program)+":"+os.Getenv("PATH")), r.Output()
	out, err := cmd.Output()
	testenv.Must(r, err)
	return string(out)
}

func (r rig) request(method, address string, header http.Header) (status int, _ http.Header, body string) {
	request, err := http.NewRequestWithContext(r.Context(), method, address, nil)
	testenv.Must(r, err)
	if header != nil {
		request.Header, request.Host = header, header.Get("Host")
	}
	reply, err := new(http.Transport).RoundTrip(request)
	testenv.Must(r, err)
	defer reply.Body.Close()
	data, err := io.ReadAll(reply.Body)
	testenv.Must(r, err)
	return reply.StatusCode, reply.Header, string(data)
}

func (r rig) wantFile(name, want string) {
	r.Helper()
	if got, err := os.ReadFile(filepath.Join(r.dir, name)); string(got) != want || err != nil {
		r.Errorf("%q has %.100q, %v; want %.100q", name, got, err, want)
	}
}

func (r rig) wantText(got string, parts ...string) {
	r.Helper()
	for _, part := range parts {
		if !strings.Contains(got, part) {
			r.Errorf("%q is not in:\n%s", part, got)
		}
	}
}
