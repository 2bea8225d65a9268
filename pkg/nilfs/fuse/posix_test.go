package fuse_test

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

var leftOut = map[string]string{
	"FallocateKeepSize":   "NILFS2 cannot store space that is allocated but not written",
	"FcntlFlockLocksFile": "it wants a process's locks to conflict with its own, which POSIX and the kernel rule out; see TestLocks",
}

func TestPosix(t *testing.T) {
	for name := range leftOut {
		if posixtest.All[name] == nil {
			t.Errorf("posixtest no longer has %s", name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(posixtest.All)) {
		if leftOut[name] != "" {
			continue
		}
		t.Run(name, func(t *testing.T) {
			v := newVolume(t, 256<<20)
			v.mount()
			posixtest.All[name](t, v.dir)
		})
	}
}

var wantErr = testenv.WantErr

func asUser(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 1234, Gid: 1234, Groups: []uint32{77}}}
}

func TestPermissions(t *testing.T) {
	v := newVolume(t, 64<<20)
	v.serve("")
	v.shell(`umask 022; echo secret >private; chmod 600 private; echo text >public
		mkdir -m 700 closed; mkdir -m 1777 tmp; echo >tmp/roots; mkdir -m 2770 team; chgrp 77 team
		for f in written truncated chowned; do echo >$f; chmod 6777 $f; done; chown 5 chowned`)
	for _, denied := range []string{
		"cat private", "echo >>public", "ls closed", "touch new", "rm -f public", "mv public tmp/",
		"chmod 777 public", "chown 1234 public", "touch public", "rm -f tmp/roots", "mknod tmp/null c 1 3",
	} {
		out := v.shell("export LC_ALL=C; ("+denied+") || true", asUser)
		if !strings.Contains(out, "Permission denied") && !strings.Contains(out, "not permitted") {
			t.Errorf("%s: %q", denied, out)
		}
	}
	v.expect("umask 027; cat public; touch tmp/mine team/file; mkdir team/dir; echo >>written; : >truncated", "text", asUser)
	v.expect("stat -c '%a %u:%g' tmp/mine team/file team/dir written truncated chowned",
		"640 1234:1234\n640 1234:77\n2750 1234:77\n777 0:0\n777 0:0\n777 5:0")
}

func TestLocks(t *testing.T) {
	v := newVolume(t, 64<<20)
	v.mount()
	a, b := v.open("file", os.O_RDWR|os.O_CREATE), v.open("file", os.O_RDWR)
	lock := func(f *os.File, cmd int, start int64) error {
		return unix.FcntlFlock(f.Fd(), cmd, &unix.Flock_t{Type: unix.F_WRLCK, Start: start, Len: 10})
	}
	must(t, lock(a, unix.F_SETLK, 0))
	wantErr(t, "an overlapping range", lock(b, unix.F_OFD_SETLK, 5), unix.EAGAIN)
	must(t, lock(b, unix.F_OFD_SETLK, 10))
	must(t, unix.Flock(int(a.Fd()), unix.LOCK_EX))
	wantErr(t, "a second flock", unix.Flock(int(b.Fd()), unix.LOCK_SH|unix.LOCK_NB), unix.EWOULDBLOCK)
	must(t, a.Close())
	must(t, lock(b, unix.F_OFD_SETLK, 5))
	must(t, unix.Flock(int(b.Fd()), unix.LOCK_EX))
}

func TestHoles(t *testing.T) {
	v := newVolume(t, 64<<20)
	v.mount()
	const block = 4096
	f := v.open("file", os.O_WRONLY|os.O_CREATE)
	_, err := f.WriteAt(slices.Repeat([]byte{1}, 10*block), 10*block)
	must(t, errors.Join(err, f.Truncate(30*block)))
	must(t, unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 12*block-1, 2*block+2))

	var edges []int64
	for off, whence := int64(0), unix.SEEK_DATA; ; whence ^= unix.SEEK_DATA ^ unix.SEEK_HOLE {
		if off, err = unix.Seek(int(f.Fd()), off, whence); err != nil {
			break
		}
		edges = append(edges, off/block)
	}
	if want := []int64{10, 12, 14, 20}; !slices.Equal(edges, want) || !errors.Is(err, unix.ENXIO) {
		t.Errorf("data and holes start at blocks %v, then %v; want %v", edges, err, want)
	}
	data, err := os.ReadFile(f.Name())
	must(t, err)
	if ones := strings.Count(string(data), "\x01"); len(data) != 30*block || ones != 8*block-2 {
		t.Errorf("%d bytes, of which %d are data", len(data), ones)
	}
}

func TestNames(t *testing.T) {
	v := newVolume(t, 64<<20)
	v.mount()
	a, b := v.path("not \xff UTF-8"), v.path(strings.Repeat("n", 255))
	must(t, errors.Join(os.WriteFile(a, nil, 0o644), os.WriteFile(b, nil, 0o644)))
	wantErr(t, "a long name", os.WriteFile(b+":12", nil, 0o644), unix.ENAMETOOLONG)
	wantErr(t, "no replacing", unix.Renameat2(0, a, 0, b, unix.RENAME_NOREPLACE), unix.EEXIST)
	must(t, unix.Renameat2(0, a, 0, a+"2", unix.RENAME_NOREPLACE))
}

func TestTruncatingToTheSameSizeMovesTheTime(t *testing.T) {
	v := newVolume(t, 64<<20)
	v.mount()
	old := time.Unix(1000, 0)
	must(t, errors.Join(os.WriteFile(v.path("stamp"), nil, 0o644), os.Chtimes(v.path("stamp"), old, old)))
	info, err := v.open("stamp", os.O_WRONLY|os.O_TRUNC).Stat()
	if err != nil || !info.ModTime().After(old) {
		t.Errorf("%v, %v", info, err)
	}
}

func TestImmutableAndAppendOnly(t *testing.T) {
	v := newVolume(t, 64<<20)
	unmount := v.mount()
	const immutable, appendOnly = 0x10, 0x20
	chattr := func(name string, flags int) {
		f := v.open(name, os.O_RDONLY)
		must(t, errors.Join(unix.IoctlSetPointerInt(int(f.Fd()), unix.FS_IOC_SETFLAGS, flags), f.Close()))
	}
	must(t, os.Mkdir(v.path("dir"), 0o755))
	for _, name := range []string{"fixed", "log", "plain", "dir/file"} {
		must(t, os.WriteFile(v.path(name), []byte("a"), 0o644))
	}
	chattr("fixed", immutable)
	chattr("dir", immutable)
	chattr("log", appendOnly)
	unmount()
	v.mount()

	for _, name := range []string{"fixed", "log"} {
		p := v.path(name)
		for what, err := range map[string]error{
			"write": os.WriteFile(p, nil, 0), "truncate": os.Truncate(p, 0), "chmod": os.Chmod(p, 0), "remove": os.Remove(p),
			"link": os.Link(p, p+"2"), "rename": os.Rename(p, p+"2"), "replace": os.Rename(v.path("plain"), p),
		} {
			wantErr(t, what+" "+name, err, unix.EPERM)
		}
	}
	wantErr(t, "create in dir", os.Mkdir(v.path("dir/new"), 0o755), unix.EPERM)
	wantErr(t, "move into dir", os.Rename(v.path("plain"), v.path("dir/new")), unix.EPERM)
	wantErr(t, "remove from dir", unix.Unlink(v.path("dir/file")), unix.EPERM)
	_, err := v.open("log", os.O_WRONLY|os.O_APPEND).WriteString("b")
	must(t, errors.Join(err, os.Rename(v.path("plain"), v.path("moved"))))
	chattr("fixed", 0)
	must(t, os.Remove(v.path("fixed")))
}

// Inode numbers are freed and reused here while other goroutines look them up.
func TestLookupsBesideRemovals(t *testing.T) {
	v := newVolume(t, 128<<20)
	v.mount()
	var workers sync.WaitGroup
	for w := range 4 {
		workers.Go(func() {
			for i := range 150 {
				name, temp := fmt.Sprint("file", i%3), v.path(fmt.Sprint("temp", w))
				err := errors.Join(os.WriteFile(temp, []byte(name), 0o644), os.Rename(temp, v.path(name)))
				_, listErr := os.ReadDir(v.dir)
				data, readErr := os.ReadFile(v.path(name))
				if err := errors.Join(err, listErr, readErr); err != nil || string(data) != name {
					t.Errorf("%s holds %q: %v", name, data, err)
					return
				}
			}
		})
	}
	workers.Wait()
}

func TestFullVolume(t *testing.T) {
	v := newVolume(t, 32<<20)
	unmount := v.mount()
	must(t, os.WriteFile(v.path("kept"), []byte("kept"), 0o644))
	wantErr(t, "writing too much", os.WriteFile(v.path("big"), make([]byte, 40<<20), 0o644), unix.ENOSPC)
	unmount()
	v.mount()
	if data, err := fs.ReadFile(os.DirFS(v.dir), "kept"); err != nil || string(data) != "kept" {
		t.Errorf("%q, %v", data, err)
	}
}

func TestSQLiteInWALMode(t *testing.T) {
	testenv.Need(t, testenv.Program("sqlite3"))
	v := newVolume(t, 256<<20)
	s := v.serve("")
	v.expect(`sqlite3 db 'pragma journal_mode=wal; create table t(writer, data)'`, "wal")
	v.shell(`for w in 1 2 3; do
			yes "insert into t values($w, randomblob(5000));" | head -n 60 | sqlite3 -bail -cmd '.timeout 60000' db & pids="$pids $!"
		done; for p in $pids; do wait $p; done`)
	s.unmount()
	v.serve("")
	v.expect(`sqlite3 db 'pragma integrity_check; select count(*), sum(writer) from t'`, "ok\n180|360")
}

func TestGitAndTar(t *testing.T) {
	testenv.Need(t, testenv.Program("git"), testenv.Program("tar"))
	v := newVolume(t, 256<<20)
	s := v.serve("")
	const git = `export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1; git() { command git -c user.name=test -c user.email=test@example.org "$@"; }; `
	archive := t.TempDir() + "/tree.tar"
	v.shell(git + `git init -q -b main repo; cd repo; mkdir -p a/b; for i in $(seq 300); do seq $i >a/b/$i; done
		seq 500000 >big; ln -s a/b/1 link; git add .; git commit -qm one
		git checkout -qb side; git mv a c; echo more >>big; git commit -qam two; git checkout -q main; git gc -q; cd ..
		git clone -q repo clone; mknod device c 250 70000; mkfifo fifo; ln fifo fifo2; chown 70000:70001 device
		tar --format=posix -cf ` + archive + ` repo device fifo fifo2; mkdir copy; tar -C copy -xpf ` + archive)
	s.unmount()
	v.serve("")
	v.expect(git+`tar -df `+archive+`; tar -C copy -df `+archive+`
		for r in repo clone copy/repo; do git -C $r fsck --full --no-progress; git -C $r status --short; done
		git -C clone show origin/side:big | tail -n 1`, "more")
}
