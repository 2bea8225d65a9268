package faults

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// scene is a directory with the file "a", which is open, the symbolic link "l" and the directory "d".
type scene struct {
	dir  string
	file *os.File
}

func (s scene) at(name string) string { return filepath.Join(s.dir, name) }

func (s scene) fd() int { return int(s.file.Fd()) }

// describe gives all that a call may have changed, but for times.
func (s scene) describe() string {
	var b strings.Builder
	entries, err := os.ReadDir(s.dir)
	for _, e := range entries {
		var st unix.Stat_t
		statErr := unix.Lstat(s.at(e.Name()), &st)
		content, _ := os.Readlink(s.at(e.Name()))
		if e.Type().IsRegular() {
			data, readErr := os.ReadFile(s.at(e.Name()))
			content = fmt.Sprintf("%q %v", data, readErr)
		}
		names := make([]byte, 100)
		n, _ := unix.Llistxattr(s.at(e.Name()), names)
		content += fmt.Sprintf(" %q", names[:max(n, 0)])
		fmt.Fprintf(&b, "%s: mode %o, %d links, %d bytes, %s %v\n", e.Name(), st.Mode, st.Nlink, st.Size, content, statErr)
	}
	return fmt.Sprint(&b, err)
}

func same[T comparable](got, want T, err error) error {
	if err == nil && got != want {
		err = fmt.Errorf("got %v, want %v", got, want)
	}
	return err
}

// requests has a call for each kind of request that the server answers.
var requests = map[string]func(s scene) error{
	"create": func(s scene) error {
		f, err := os.OpenFile(s.at("new"), os.O_CREATE|os.O_EXCL|os.O_RDWR, 0o600)
		if err != nil {
			return err
		}
		return f.Close()
	},
	"mkdir":   func(s scene) error { return os.Mkdir(s.at("new"), 0o700) },
	"mknod":   func(s scene) error { return unix.Mkfifo(s.at("new"), 0o600) },
	"symlink": func(s scene) error { return os.Symlink("target", s.at("new")) },
	"link":    func(s scene) error { return os.Link(s.at("a"), s.at("new")) },
	"unlink":  func(s scene) error { return unix.Unlink(s.at("l")) },
	"rmdir":   func(s scene) error { return unix.Rmdir(s.at("d")) },
	"rename":  func(s scene) error { return unix.Rename(s.at("a"), s.at("l")) },
	"rename without replacing": func(s scene) error {
		return unix.Renameat2(unix.AT_FDCWD, s.at("a"), unix.AT_FDCWD, s.at("new"), unix.RENAME_NOREPLACE)
	},
	"exchange": func(s scene) error {
		return unix.Renameat2(unix.AT_FDCWD, s.at("a"), unix.AT_FDCWD, s.at("d"), unix.RENAME_EXCHANGE)
	},
	"whiteout": func(s scene) error {
		return unix.Renameat2(unix.AT_FDCWD, s.at("a"), unix.AT_FDCWD, s.at("l"), unix.RENAME_WHITEOUT)
	},
	"allocate": func(s scene) error { return unix.Fallocate(s.fd(), unix.FALLOC_FL_ZERO_RANGE, 5, 5) },
	"tmpfile": func(s scene) error {
		f, err := os.OpenFile(s.dir, os.O_RDWR|unix.O_TMPFILE, 0o600)
		if err != nil {
			return err
		}
		_, err = f.WriteString("whole")
		linkErr := unix.Linkat(unix.AT_FDCWD, fmt.Sprint("/proc/self/fd/", f.Fd()), unix.AT_FDCWD, s.at("new"), unix.AT_SYMLINK_FOLLOW)
		return errors.Join(err, linkErr, f.Close())
	},
	"append":   func(s scene) error { _, err := s.file.WriteString(" and more"); return err },
	"truncate": func(s scene) error { return s.file.Truncate(3) },
	"chmod":    func(s scene) error { return s.file.Chmod(0o640) },
	"punch": func(s scene) error {
		return unix.Fallocate(s.fd(), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 1, 2)
	},
	"setxattr":    func(s scene) error { return unix.Fsetxattr(s.fd(), "user.new", []byte("v"), unix.XATTR_CREATE) },
	"removexattr": func(s scene) error { return unix.Removexattr(s.at("d"), "user.k") },
	"getxattr":    func(s scene) error { n, err := unix.Getxattr(s.at("d"), "user.k", nil); return same(n, 1, err) },
	"fsync":       func(s scene) error { return s.file.Sync() },
	"fsyncdir": func(s scene) error {
		dir, err := os.Open(s.dir)
		if err != nil {
			return err
		}
		return errors.Join(dir.Sync(), dir.Close())
	},
	"read": func(s scene) error {
		b := make([]byte, 7)
		err := unix.Fadvise(s.fd(), 0, 0, unix.FADV_DONTNEED)
		_, readErr := s.file.ReadAt(b, 0)
		return same(string(b), "content", errors.Join(err, readErr))
	},
	"readlink": func(s scene) error { target, err := os.Readlink(s.at("l")); return same(target, "a", err) },
	"readdir":  func(s scene) error { entries, err := os.ReadDir(s.dir); return same(len(entries), 3, err) },
	"lookup": func(s scene) error {
		_, err := os.Lstat(s.at("absent"))
		return same(errors.Is(err, fs.ErrNotExist), true, nil)
	},
	"getattr": func(s scene) error {
		return unix.Statx(s.fd(), "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_SIZE, new(unix.Statx_t))
	},
	"statfs": func(s scene) error { return unix.Statfs(s.dir, new(unix.Statfs_t)) },
	"lseek":  func(s scene) error { at, err := unix.Seek(s.fd(), 0, unix.SEEK_HOLE); return same(at, 7, err) },
	"ioctl": func(s scene) error {
		const appendOnly = 0x20
		return errors.Join(unix.IoctlSetPointerInt(s.fd(), unix.FS_IOC_SETFLAGS, appendOnly), unix.IoctlSetPointerInt(s.fd(), unix.FS_IOC_SETFLAGS, 0))
	},
	"open and release": func(s scene) error {
		f, err := os.OpenFile(s.at("a"), os.O_RDWR, 0)
		if err != nil {
			return err
		}
		return f.Close()
	},
}

func filesIn(d *drivertest.Driver, v drivertest.Volume) uint64 {
	var st unix.Statfs_t
	d.Must(unix.Statfs(v.Target, &st))
	return st.Files - st.Ffree
}

// killAtEachStep wants each call to end as an undisturbed one does.
func killAtEachStep(t *testing.T, kinds ...string) {
	d, v := startWithVolume(t, 64<<20)
	d.Must(unix.Setxattr(v.Target, "user.k", nil, 0)) // the store's own files count too
	empty, kills := filesIn(d, v), 0
	play := func(kind string, limit int) (result trace, outcome string) {
		s := scene{dir: v.Path("scene")}
		err := errors.Join(os.Mkdir(s.dir, 0o700), os.Mkdir(s.at("d"), 0o700), os.Symlink("a", s.at("l")), os.WriteFile(s.at("a"), []byte("content"), 0o600))
		d.Must(errors.Join(err, unix.Setxattr(s.at("d"), "user.k", []byte("v"), 0)))
		s.file, err = os.OpenFile(s.at("a"), os.O_RDWR|os.O_APPEND, 0)
		d.Must(err)
		server := v.ServerPID()
		result = traceProcess(t, d, tracing{server, limit, true}, func() { d.Must(syscall.Kill(server, syscall.SIGKILL)) }, func() error {
			err = requests[kind](s)
			return nil
		})
		if err != nil {
			t.Fatalf("%s, killed after %q: %v", kind, result.steps, err)
		}
		outcome = s.describe()
		d.Must(errors.Join(s.file.Close(), os.RemoveAll(s.dir)))
		// The kernel's references were counted once, or these would stay.
		d.Eventually(fmt.Sprintf("the files of %s are freed, killed after %q", kind, result.steps), func() bool { return filesIn(d, v) == empty })
		return result, outcome
	}
	for _, kind := range kinds {
		whole, want := play(kind, -1)
		if len(whole.steps) == 0 {
			t.Errorf("%s did not reach the server", kind)
		}
		for limit := 1; limit <= len(whole.steps); limit++ {
			result, got := play(kind, limit)
			if got != want {
				t.Fatalf("%s, killed after %q, leaves\n%s\nand undisturbed\n%s", kind, result.steps, got, want)
			}
			if result.killed {
				kills++
			}
		}
	}
	v.Unmount()
	v.Check()
	t.Logf("%d kills in %d kinds of call", kills, len(kinds))
}

func TestServerIsKilledAtEachStepOfEachRequest(t *testing.T) {
	var kinds []string
	for kind := range requests {
		kinds = append(kinds, kind)
	}
	slices.Sort(kinds)
	killAtEachStep(t, kinds...)
}

// Linux 6.1 cannot send a request again.
func TestServerIsKilledAtEachStepUnderAnOldKernel(t *testing.T) {
	if testenv.InVM(t) {
		killAtEachStep(t, "append", "unlink")
	}
}

// endings are the ways in which a server ends and another goes on.
func endings(d *drivertest.Driver, v drivertest.Volume) map[string]func() {
	return map[string]func(){"kill": v.KillServer, "handover": d.HandOver}
}

func TestWhatIsOpenOutlivesItsServer(t *testing.T) {
	d, v := startWithVolume(t, 64<<20)
	empty := filesIn(d, v)
	create := func(name string) *os.File {
		f, err := os.OpenFile(v.Path(name), os.O_CREATE|os.O_EXCL|os.O_RDWR, 0o600)
		d.Must(err)
		d.Must(f.Truncate(4096))
		return f
	}
	for how, end := range endings(d, v) {
		// One has lost its name in a checkpoint, and one only in the redo log.
		stored, recent, mapped := create("stored"), create("recent"), create("mapped")
		page, err := unix.Mmap(int(mapped.Fd()), 0, 4096, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		d.Must(errors.Join(err, os.Remove(stored.Name()), unix.Flock(int(mapped.Fd()), unix.LOCK_EX)))
		d.Must(d.DropSnapshot(v.Snapshot("before " + how)))
		_, err = stored.WriteAt([]byte("stored"), 0)
		_, recentErr := recent.WriteAt([]byte("recent"), 0)
		d.Must(errors.Join(err, recentErr, os.Remove(recent.Name())))
		copy(page, "mapped")

		end()
		end()
		v.WriteSynced("other", "takes a free inode")
		for want, f := range map[string]*os.File{"stored": stored, "recent": recent} {
			got := make([]byte, len(want))
			d.Must(unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
			_, err := f.ReadAt(got, 0)
			d.Must(errors.Join(same(string(got), want, err), f.Close()))
		}
		rival, err := os.Open(mapped.Name())
		d.Must(err)
		d.Must(errors.Join(same(unix.Flock(int(rival.Fd()), unix.LOCK_EX|unix.LOCK_NB), error(unix.EWOULDBLOCK), nil), rival.Close()))
		// The new server must know that the file may have dirty pages.
		restored := d.Mounted(drivertest.Spec{Name: "after " + how, Size: 64 << 20, From: v.Snapshot("after " + how)})
		restored.Expect("mapped", string(page))
		restored.Unmount()
		d.Must(errors.Join(unix.Munmap(page), mapped.Close(), os.Remove(mapped.Name()), os.Remove(v.Path("other"))))
		d.Eventually("the closed files are freed", func() bool { return filesIn(d, v) == empty })
	}
	v.Unmount()
	v.Check()
}

func TestAMountOutlivesItsDriverAndThenItsServer(t *testing.T) {
	d, v := startWithVolume(t, 64<<20)
	d.Must(os.WriteFile(v.Path("f"), []byte("not synced"), 0o600))
	d.Restart()
	v.AwaitKept()
	v.KillServer()
	v.Unmount()
	d.Must(errors.Join(v.Stage(), v.Publish()))
	v.Expect("f", "not synced")
	v.Unmount()
}

func TestAServerThatCannotBeReplacedEndsInAnError(t *testing.T) {
	d, v := startWithVolume(t, 64<<20)
	v.WriteSynced("f", "synced")
	log := nilfs.RedoPath(v.Image)
	d.Must(errors.Join(os.Rename(log, log+".away"), syscall.Kill(v.ServerPID(), syscall.SIGKILL)))
	m, err := mount.At(v.Staging)
	d.Must(err)
	d.Eventually("the mount is dead", m.Dead)
	if err := v.Publish(); err == nil || !strings.Contains(err.Error(), "redo log is missing") {
		t.Errorf("publishing without the log gave %v", err)
	}
	d.Must(errors.Join(os.Rename(log+".away", log), v.Publish()))
	v.Expect("f", "synced")
	v.Unmount()
}

func TestACheckpointFollowsASync(t *testing.T) {
	d, v := startWithVolume(t, 64<<20)
	v.WriteSynced("f", "synced")
	synced := time.Now()
	d.Eventually("a checkpoint has the file", func() bool {
		image, err := nilfs.OpenImage(v.Image, nilfs.ReadBeside)
		d.Must(err)
		defer image.Close()
		engine, err := nilfs.Open(image, nilfs.Options{ReadOnly: true})
		d.Must(err)
		defer engine.Abort()
		_, err = engine.Present().Resolve("f")
		return err == nil
	})
	t.Logf("after %v", time.Since(synced))
	v.Unmount()
}
