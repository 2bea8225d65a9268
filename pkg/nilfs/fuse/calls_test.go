package fuse_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

func TestFallocate(t *testing.T) {
	v := newVolume(t, 64<<20)
	v.mount()
	f := v.open("file", os.O_RDWR|os.O_CREATE)
	_, err := f.WriteString("abcdef")
	must(t, err)
	for _, c := range []struct {
		mode        uint32
		off, length int64
		want        string
	}{
		{0, 0, 3, "abcdef"},
		{unix.FALLOC_FL_KEEP_SIZE, 0, 100, "abcdef"},
		{0, 2, 6, "abcdef\x00\x00"},
		{unix.FALLOC_FL_ZERO_RANGE | unix.FALLOC_FL_KEEP_SIZE, 5, 100, "abcde\x00\x00\x00"},
		{unix.FALLOC_FL_ZERO_RANGE, 3, 6, "abc\x00\x00\x00\x00\x00\x00"},
	} {
		must(t, unix.Fallocate(int(f.Fd()), c.mode, c.off, c.length))
		wantFile(t, f.Name(), []byte(c.want))
	}
	wantErr(t, "more than the volume", unix.Fallocate(int(f.Fd()), 0, 0, 64<<20), unix.ENOSPC)
	wantFile(t, f.Name(), []byte("abc\x00\x00\x00\x00\x00\x00"))

	// Only the holes have to fit.
	_, err = f.WriteAt(make([]byte, 36<<20), 0)
	must(t, errors.Join(err, unix.Fallocate(int(f.Fd()), 0, 0, 40<<20)))
	wantErr(t, "as much again", unix.Fallocate(int(f.Fd()), 0, 36<<20, 40<<20), unix.ENOSPC)
	wantErr(t, "a thick image", volume.Allocate(v.open("image", os.O_RDWR|os.O_CREATE), 0, 1<<20), unix.EOPNOTSUPP)
}

func TestExchangeAndWhiteout(t *testing.T) {
	v := newVolume(t, 64<<20)
	s := v.serve("")
	v.shell("mkdir -p a/dir/sub b; echo text >b/file")
	must(t, unix.Renameat2(0, v.path("a/dir"), 0, v.path("b/file"), unix.RENAME_EXCHANGE))
	must(t, unix.Renameat2(0, v.path("a/dir"), 0, v.path("moved"), unix.RENAME_WHITEOUT))
	s.unmount()
	v.serve("")
	v.expect("cat moved; ls b/file; stat -c '%h' a b; stat -c '%F %t:%T' a/dir", "text\nsub\n2\n3\ncharacter special file 0:0")
}

func TestUnnamedFiles(t *testing.T) {
	v := newVolume(t, 64<<20)
	unmount := v.mount()
	before := v.used()
	named, dropped := v.open("", os.O_RDWR|unix.O_TMPFILE), v.open("", os.O_RDWR|unix.O_TMPFILE)
	_, errA := named.WriteString("whole")
	_, errB := dropped.Write(make([]byte, 8<<20))
	must(t, errors.Join(errA, errB, named.Sync(), dropped.Close()))
	if names, err := os.ReadDir(v.dir); err != nil || len(names) > 0 {
		t.Errorf("the directory has %v, %v", names, err)
	}
	eventually(t, "the closed file is freed", func() bool { return v.used() < before+1<<20 })
	must(t, unix.Linkat(unix.AT_FDCWD, fmt.Sprint("/proc/self/fd/", named.Fd()), unix.AT_FDCWD, v.path("named"), unix.AT_SYMLINK_FOLLOW))
	must(t, named.Close())
	unmount()
	v.mount()
	wantFile(t, v.path("named"), []byte("whole"))
}

func TestFileHandlesOutliveTheMount(t *testing.T) {
	v := newVolume(t, 64<<20)
	unmount := v.mount()
	must(t, os.MkdirAll(v.path("dir/sub"), 0o755))
	handles := map[string]unix.FileHandle{}
	for _, name := range []string{"dir/sub", "dir/kept", "dir/replaced"} {
		if name != "dir/sub" {
			must(t, os.WriteFile(v.path(name), []byte(name), 0o644))
		}
		handle, _, err := unix.NameToHandleAt(unix.AT_FDCWD, v.path(name), 0)
		must(t, err)
		handles[name] = handle
	}
	must(t, os.Remove(v.path("dir/replaced")))
	unmount()
	v.mount()
	must(t, os.WriteFile(v.path("takes the number"), nil, 0o644))
	root := v.open("", os.O_RDONLY)
	for name, handle := range handles {
		fd, err := unix.OpenByHandleAt(int(root.Fd()), handle, unix.O_RDONLY)
		if name == "dir/replaced" {
			wantErr(t, name, err, unix.ESTALE)
			continue
		}
		must(t, err)
		var opened, want unix.Stat_t
		if must(t, errors.Join(unix.Fstat(fd, &opened), unix.Close(fd), unix.Stat(v.path(name), &want))); opened != want {
			t.Errorf("the handle of %s opens %+v", name, opened)
		}
	}
}

func TestFlagsOfChattr(t *testing.T) {
	testenv.Need(t, testenv.Program("chattr"))
	v := newVolume(t, 64<<20)
	v.crashed = true
	s := v.serve("")
	v.shell("mkdir -m 777 dir; chattr +dADTS dir")
	v.shell(`mkdir dir/sub; touch dir/mine; chattr -d +u dir/mine; echo synced >dir/file
		if chattr +i dir/mine || chattr +u dir; then exit 1; fi`, asUser)
	must(t, s.Process.Kill())
	_ = s.Wait()
	s.unmount()

	v.serve("")
	v.expect("cat dir/file; lsattr -d dir dir/sub dir/file | tr -d -", "synced\nSDdAT dir\nSDdA dir/sub\nSdA dir/file")
	const setXAttr, noDump, realTime = 0x401c5820, 0x80, 0x1
	f := v.open("dir/file", os.O_RDONLY)
	set := func(fsxattr [7]uint32) syscall.Errno {
		_, _, errno := unix.Syscall(unix.SYS_IOCTL, f.Fd(), setXAttr, uintptr(unsafe.Pointer(&fsxattr)))
		return errno
	}
	if errno := set([7]uint32{noDump}); errno != 0 {
		t.Error(errno)
	}
	wantErr(t, "a flag of XFS", set([7]uint32{realTime}), unix.EOPNOTSUPP)
	wantErr(t, "a project", set([7]uint32{3: 7}), unix.EOPNOTSUPP)
	v.expect("lsattr dir/file | tr -d -", "d dir/file")
}

func TestAnAccessTimeThatIsSetIsKept(t *testing.T) {
	v := newVolume(t, 64<<20)
	v.mount()
	f := v.open("file", os.O_RDWR|os.O_CREATE)
	must(t, errors.Join(os.Chtimes(f.Name(), time.Unix(1000, 1), time.Unix(2000, 2)), f.Chmod(0o600)))
	var st unix.Statx_t
	must(t, unix.Statx(int(f.Fd()), "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, &st))
	if st.Atime.Sec != 1000 || st.Atime.Nsec != 1 || st.Mtime.Sec != 2000 {
		t.Errorf("accessed %v, modified %v", st.Atime, st.Mtime)
	}
}

func TestIDMappedMount(t *testing.T) {
	v := newVolume(t, 64<<20)
	v.serve("")
	v.shell("chmod 777 .; touch roots")
	ids := []syscall.SysProcIDMap{{ContainerID: 0, HostID: 100_000, Size: 65536}}
	holder := exec.CommandContext(t.Context(), "sleep", "1000")
	holder.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWUSER, UidMappings: ids, GidMappings: ids}
	must(t, holder.Start())
	t.Cleanup(func() { _ = holder.Wait() })
	users, err := os.Open(fmt.Sprintf("/proc/%d/ns/user", holder.Process.Pid))
	must(t, err)
	defer users.Close()
	tree, err := unix.OpenTree(unix.AT_FDCWD, v.dir, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	must(t, err)
	defer unix.Close(tree)
	err = unix.MountSetattr(tree, "", unix.AT_EMPTY_PATH, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_IDMAP, Userns_fd: uint64(users.Fd())})
	if err != nil && kernelBefore(t, 6, 12) {
		wantErr(t, "idmapping on an old kernel", err, unix.EINVAL)
		return
	}
	mapped := v.dir + "-mapped"
	must(t, errors.Join(err, os.Mkdir(mapped, 0o755), unix.MoveMount(tree, "", unix.AT_FDCWD, mapped, unix.MOVE_MOUNT_F_EMPTY_PATH)))
	defer func() { must(t, unix.Unmount(mapped, unix.MNT_DETACH)) }()

	v.expect(`cd "$0-mapped"; touch mine; stat -c %u:%g roots mine`, "100000:100000\n100005:100006", func(cmd *exec.Cmd) {
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 100_005, Gid: 100_006}}
	})
	v.expect("stat -c %u:%g mine", "5:6")
}

func kernelBefore(t *testing.T, major, minor int) bool {
	release, err := os.ReadFile("/proc/sys/kernel/osrelease")
	must(t, err)
	var hasMajor, hasMinor int
	_, err = fmt.Fscanf(strings.NewReader(string(release)), "%d.%d", &hasMajor, &hasMinor)
	must(t, err)
	return hasMajor < major || hasMajor == major && hasMinor < minor
}
