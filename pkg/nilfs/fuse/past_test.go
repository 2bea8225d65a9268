package fuse_test

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// moment makes a checkpoint, waits until a time stands for it, and gives its listed name.
func (v *testVolume) moment() string {
	v.t.Helper()
	v.shell("ls .past/now")
	at := time.Now().Truncate(time.Second).Add(time.Second)
	time.Sleep(time.Until(at) + 10*time.Millisecond)
	return v.shell("ls .past | tail -1")
}

func TestThePastIsInsideTheMount(t *testing.T) {
	needAttributeTools(t)
	v := newVolume(t, 64<<20)
	v.serve("pastdir")
	v.shell("mkdir reports; echo old >reports/q4; echo key >secret; ln -s reports/q4 link; setfacl -m u:65534:- secret; truncate -s 1M sparse")
	old := v.moment()
	v.shell("echo new >reports/q4; rm secret; echo public >secret")
	v.expect("cat .past/now/link .past/"+old+"/link", "new\nold")
	v.expect("ls -A; find . | wc -l; ls .past | sort -c", "link\nreports\nsecret\nsparse\n6")
	v.expect("cat secret .past/"+old+"/secret 2>&1 | sed 's,.*: ,,'", "public\nPermission denied", asNobody)
	v.expect("stat -c %i link .past/now/link .past/"+old+"/link | sort -u | wc -l", "3")
	v.expect("cp -a .past/"+old+" back; cat back/link; getfacl -cn back/secret | grep 65534; ls -A back", "old\nuser:65534:---\nlink\nreports\nsecret\nsparse")
	v.expect("cd -P .past/"+old+"/reports; cat ../../../link", "new")

	// An age moves on, and leads to a directory that has another name too.
	latest := v.moment()
	time.Sleep(time.Second)
	v.expect("cat .past/1s/link .past/"+latest+"/link .past/1s/link", "new\nnew\nnew")
	for _, name := range []string{"10d", "soon", "cp:999", "2999-01-01T00:00:00Z", "now/.past", "now/.nilfs-attributes"} {
		_, err := os.Stat(v.path(".past/" + name))
		wantErr(t, name, err, unix.ENOENT)
	}

	past := v.path(".past/" + old)
	for what, err := range map[string]error{
		"write": os.WriteFile(past+"/secret", nil, 0), "create": os.WriteFile(past+"/new", nil, 0), "mkdir": os.Mkdir(v.path(".past/new"), 0),
		"chmod": os.Chmod(past+"/secret", 0), "unlink": unix.Unlink(past + "/link"), "setxattr": unix.Setxattr(past, "user.k", nil, 0),
		"move out": unix.Rename(past+"/link", v.path("out")), "move in": unix.Rename(v.path("link"), past+"/in"), "truncate": os.Truncate(past+"/secret", 0),
	} {
		wantErr(t, what, err, unix.EROFS)
	}
	wantErr(t, "a hard link", unix.Link(past+"/secret", v.path("out")), unix.EXDEV)
}

func TestOnlyOpenFilesKeepThePast(t *testing.T) {
	v := newVolume(t, 64<<20)
	v.serve("pastdir")
	m, err := volume.OpenMount(v.dir, volume.Image(v.image))
	must(t, err)
	defer m.Close()
	version := func(content string) (nilfs.CheckpointNo, *os.File) {
		v.shell("echo " + content + " >file")
		no, err := m.Sync()
		must(t, err)
		return no, v.open(fmt.Sprintf(".past/cp:%d/file", no), os.O_RDONLY)
	}
	closed, f := version("closed")
	must(t, f.Close())
	forced, lost := version("forced")
	open, f := version("open")
	v.shell("rm file; find .past/ >/dev/null; ls .past/now")
	dir := v.open(fmt.Sprint(".past/cp:", closed), os.O_RDONLY)
	eventually(t, "only the open files pin", func() bool {
		pins, _ := m.Pins()
		return fmt.Sprint(pins) == fmt.Sprint([]nilfs.CheckpointNo{forced, open})
	})

	// A writer that has no other room goes before a pin.
	must(t, m.Control.DeleteCheckpoints([]nilfs.CheckpointNo{closed, forced}))
	_, err = lost.Read(make([]byte, 10))
	wantErr(t, "reading what has gone", err, unix.ESTALE)
	_, err = os.Stat(dir.Name())
	wantErr(t, "its name", err, unix.ENOENT)
	if got, err := io.ReadAll(f); string(got) != "open\n" {
		t.Errorf("the open file has %q, %v", got, err)
	}
	must(t, errors.Join(f.Close(), lost.Close()))
	eventually(t, "nothing is pinned", func() bool { pins, _ := m.Pins(); return len(pins) == 0 })
}

func TestAnEntryNamedPastStaysTheUsers(t *testing.T) {
	v := newVolume(t, 64<<20)
	s := v.serve("")
	v.expect("test ! -e .past; echo mine >.past", "")
	s.unmount()
	v.serve("pastdir")
	v.expect("ls -A; cat .past; mv .past mine; cat .past/now/mine", ".past\nmine\nmine")
}

const sambaConfig = `[global]
interfaces = 127.0.0.1
bind interfaces only = yes
smb ports = %[1]d
disable netbios = yes
disable spoolss = yes
load printers = no
map to guest = bad user
guest account = root
log file = %[2]s/log
[data]
path = %[3]s
guest ok = yes
read only = no
vfs objects = shadow_copy2 streams_xattr
shadow:mountpoint = %[3]s
shadow:snapdir = .past
shadow:format = %%Y-%%m-%%dT%%H:%%M:%%SZ
[global]
`

// startSamba shares the mount on loopback, and gives the command that reaches the share.
func (v *testVolume) startSamba() (client string) {
	t := v.t
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	address, dir := listener.Addr().(*net.TCPAddr), t.TempDir()
	config := fmt.Sprintf(sambaConfig, address.Port, dir, v.dir)
	for _, setting := range []string{"private dir", "lock directory", "state directory", "cache directory", "pid directory", "ncalrpc dir"} {
		config += fmt.Sprintf("%s = %s\n", setting, dir)
	}
	must(t, errors.Join(listener.Close(), os.Chmod(dir, 0o755), os.WriteFile(filepath.Join(dir, "smb.conf"), []byte(config), 0o600)))
	cmd := exec.Command("smbd", "--foreground", "--no-process-group", "--debug-stdout", "--configfile", filepath.Join(dir, "smb.conf"))
	// As the first process of a namespace, it takes all its helpers along when it ends.
	cmd.Stdout, cmd.SysProcAttr = t.Output(), &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWPID, Setpgid: true}
	must(t, cmd.Start())
	t.Cleanup(func() {
		must(t, cmd.Process.Kill())
		_ = cmd.Wait() // it was killed
	})
	eventually(t, "Samba listens", func() bool {
		conn, err := net.Dial("tcp", address.String())
		return err == nil && conn.Close() == nil
	})
	return fmt.Sprintf("cd ..; smbclient //127.0.0.1/data --no-pass --port %d --configfile %s/smb.conf --command ", address.Port, dir)
}

func TestSambaHasStreamsAndPreviousVersions(t *testing.T) {
	needAttributeTools(t)
	testenv.Need(t, testenv.Program("smbd"), testenv.Program("smbclient"))
	v := newVolume(t, 64<<20)
	v.serve("pastdir")
	smb := v.startSamba()
	v.shell("echo old >../old; echo new >../new; echo note >../note")
	v.shell(smb + "'put old file; put note file:note'")
	v.expect("getfattr -m DosStream file | grep -c note", "1")
	at, err := time.Parse(time.RFC3339, v.moment())
	must(t, err)
	version := at.Format("@GMT-2006.01.02-15.04.05")
	if out := v.shell(smb + "'get file:note got-note; put new file; allinfo file'"); !strings.Contains(out, version) {
		t.Errorf("%s is not among the versions:\n%s", version, out)
	}
	v.shell(smb + "'get " + version + "/file got-old; get file got-new'")
	v.expect("cd ..; cat got-note got-old got-new", "note\nold\nnew")
}
