package fuse_test

import (
	"bytes"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

const mapSize = 4 << 20

// mapFile leaves only the mapping to keep the file open.
func mapFile(v *testVolume, name string) []byte {
	f := v.open(name, os.O_RDWR|os.O_CREATE)
	must(v.t, f.Truncate(mapSize))
	m, err := unix.Mmap(int(f.Fd()), 0, mapSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	must(v.t, errors.Join(err, f.Close()))
	v.t.Cleanup(func() { _ = unix.Munmap(m) })
	return m
}

func wantFile(t *testing.T, path string, want []byte) {
	t.Helper()
	if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) {
		t.Errorf("%s: %d bytes, %.20q, %v; want %d bytes, %.20q", path, len(got), got, err, len(want), want)
	}
}

func TestMappingsAgreeWithReadsAndWrites(t *testing.T) {
	v := newVolume(t, 64<<20)
	s := v.serve("")
	m := mapFile(v, "file")
	copy(m[1<<20:], "mapped")
	f := v.open("file", os.O_WRONLY)
	_, err := f.WriteAt([]byte("written"), 1<<20+6)
	must(t, errors.Join(err, f.Close()))
	copy(m[3<<20:], "in what was a hole")
	want := bytes.Clone(m)
	if !bytes.HasPrefix(want[1<<20:], []byte("mappedwritten")) {
		t.Error("the mapping missed a write")
	}
	wantFile(t, v.path("file"), want)
	reader := v.open("file", os.O_RDONLY)
	if off, err := unix.Seek(int(reader.Fd()), 3<<20, unix.SEEK_DATA); err != nil || off != 3<<20 {
		t.Errorf("SEEK_DATA passed over a dirty page: %d, %v", off, err)
	}
	must(t, errors.Join(reader.Close(), unix.Munmap(m)))
	s.unmount()
	v.serve("")
	wantFile(t, v.path("file"), want)
}

func TestSnapshotContainsUnsyncedMappedWrites(t *testing.T) {
	v := newVolume(t, 128<<20)
	v.serve("")
	must(t, os.Mkdir(v.path("dir"), 0o700))
	first, second := mapFile(v, "dir/first"), mapFile(v, "second")
	must(t, os.Rename(v.path("dir/first"), v.path("dir/moved")))
	var pasts []string
	for round := range byte(3) {
		data := bytes.Repeat([]byte{'a' + round}, mapSize)
		copy(first, data)
		copy(second, data)
		past := t.TempDir()
		v.serveAt(past, fmt.Sprint("ro,cp=", v.snapshot()))
		pasts = append(pasts, past)
	}
	for round, past := range pasts {
		want := bytes.Repeat([]byte{'a' + byte(round)}, mapSize)
		wantFile(t, past+"/dir/moved", want)
		wantFile(t, past+"/second", want)
		wantErr(t, "writing to the past", os.Remove(past+"/second"), unix.EROFS)
	}
}

func (v *testVolume) used() int64 {
	var st unix.Statfs_t
	must(v.t, unix.Statfs(v.dir, &st))
	return int64(st.Blocks-st.Bfree) * st.Bsize
}

func TestRemovedFileKeepsItsSpaceOnlyWhileOpen(t *testing.T) {
	v := newVolume(t, 64<<20)
	v.serve("")
	m := mapFile(v, "file")
	copy(m, bytes.Repeat([]byte{1}, mapSize))
	v.snapshot() // which reaches the file by an alias
	must(t, os.Remove(v.path("file")))
	v.snapshot()
	if n := v.used(); n < mapSize {
		t.Errorf("%d bytes are used while the file is mapped", n)
	}
	must(t, unix.Munmap(m))
	eventually(t, "the space is free", func() bool { return v.used() < mapSize })
	v.crashed = true // the second snapshot contains a file with no name
}

func TestSnapshotFreesWhatAKilledOneHeld(t *testing.T) {
	v := newVolume(t, 64<<20)
	v.serve("")
	m := mapFile(v, "file")
	copy(m, bytes.Repeat([]byte{1}, mapSize))

	// This client gets as far as using its alias.
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: v.socket})
	must(t, err)
	defer conn.Close()
	request := struct {
		Version int
		Call    string
	}{1, "LendAliases"}
	var lent struct{ Aliases []string }
	must(t, errors.Join(gob.NewEncoder(conn).Encode(request), gob.NewDecoder(conn).Decode(&lent)))
	must(t, errors.Join(unix.Stat(v.path(lent.Aliases[0]), new(unix.Stat_t)), conn.CloseWrite()))
	_, err = io.Copy(io.Discard, conn)
	must(t, errors.Join(err, unix.Munmap(m), os.Remove(v.path("file"))))

	v.snapshot()
	eventually(t, "the space is free", func() bool { return v.used() < mapSize })
	v.crashed = true // the snapshot may contain a file with no name
}

func TestUnmountFreesFilesThatWereRemovedWhileOpen(t *testing.T) {
	v := newVolume(t, 64<<20)
	s := v.serve("")
	_, err := v.open("file", os.O_RDWR|os.O_CREATE).WriteString("data")
	must(t, errors.Join(err, os.Remove(v.path("file"))))
	s.unmount() // by force, so the kernel never says that it forgot the file; fsck would note it
}

func TestKilledServerKeepsSyncedData(t *testing.T) {
	v := newVolume(t, 64<<20)
	v.crashed = true
	want := bytes.Repeat([]byte("0"), 100_000)
	for round, sync := range []func(int) error{unix.Fsync, unix.Fdatasync, unix.Fdatasync} {
		s := v.serve("")
		f := v.open("file", os.O_RDWR|os.O_CREATE)
		copy(want[round*30_000:], fmt.Sprint("round ", round))
		_, err := f.WriteAt(want, 0)
		must(t, errors.Join(err, sync(int(f.Fd()))))
		must(t, os.WriteFile(v.path("unsynced"), want, 0o644))
		must(t, s.Process.Kill())
		_, _ = s.Wait(), f.Close()
		s.unmount()
		v.fsck()

		s = v.serve("")
		wantFile(t, v.path("file"), want)
		s.unmount()
	}
}

func TestSynchronousMountNeedsNoFsync(t *testing.T) {
	v := newVolume(t, 64<<20)
	v.crashed = true
	s := v.serve("sync")
	v.shell("echo data >file; mkdir dir")
	must(t, s.Process.Kill())
	_ = s.Wait()
	s.unmount()
	v.serve("")
	v.expect("cat file; ls", "data\ndir\nfile")
}

func TestDeletedRollbackJournalStaysDeleted(t *testing.T) {
	v := newVolume(t, 64<<20)
	v.crashed = true
	s := v.serve("")
	v.shell("echo data >db; echo undo >db-journal; sync db-journal db; rm db-journal")
	must(t, s.Process.Kill())
	_ = s.Wait()
	s.unmount()
	v.serve("")
	v.expect("ls", "db")
}

func TestSignalLetsOpenFilesFinish(t *testing.T) {
	v := newVolume(t, 64<<20)
	s := v.serve("")
	f := v.open("file", os.O_WRONLY|os.O_CREATE)
	must(t, s.Process.Signal(syscall.SIGTERM))
	eventually(t, "the mount is detached", func() bool { return unix.Access(v.path("file"), unix.F_OK) != nil })
	_, err := f.WriteString("late")
	must(t, errors.Join(err, f.Close(), s.Wait()))
	v.serve("")
	wantFile(t, v.path("file"), []byte("late"))
}

func TestUserNamespace(t *testing.T) {
	v := newVolume(t, 64<<20)
	inNamespace := func(cmd *exec.Cmd) {
		root := []syscall.SysProcIDMap{{Size: 1}}
		cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWUSER, Unshareflags: unix.CLONE_NEWNS, UidMappings: root, GidMappings: root}
	}
	testenv.Need(t, func() error {
		cmd := exec.Command("true")
		inNamespace(cmd)
		if err := cmd.Run(); err != nil {
			return fmt.Errorf("no user namespaces: %w", err)
		}
		return nil
	})
	script := strings.ReplaceAll(`cd ..; mkfifo ready
		BIN serve-fuse image mnt --socket socket --ready-fd 3 3>ready & trap "kill $! 2>/dev/null || true" EXIT
		cat ready; exec 4<>mnt/file; echo data >&4
		BIN export mnt --at cp:$(BIN mkcp -s mnt) file 2>/dev/null | tar -xO
		exec 4>&-; kill $!; wait $!`, "BIN", testenv.Binary(t))
	v.expect(script, "ok\ndata", inNamespace)
}

func TestWriteBackIsNotJudgedByALaterFlag(t *testing.T) {
	v := newVolume(t, 64<<20)
	s := v.serve("")
	const immutable, appendOnly = 0x10, 0x20
	for _, flag := range []int{immutable, appendOnly} {
		m := mapFile(v, fmt.Sprint(flag))
		copy(m, "before the flag")
		f := v.open(fmt.Sprint(flag), os.O_RDONLY)
		must(t, errors.Join(unix.IoctlSetPointerInt(int(f.Fd()), unix.FS_IOC_SETFLAGS, flag), f.Close()))
		must(t, errors.Join(unix.Msync(m, unix.MS_SYNC), unix.Munmap(m)))
	}
	s.unmount()
	v.serve("")
	v.expect("head -qc 15 16 32", "before the flagbefore the flag")
}
