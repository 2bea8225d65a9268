package fuse_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

func asNobody(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
}

func needAttributeTools(t *testing.T) {
	testenv.Need(t, testenv.Program("getfattr"), testenv.Program("setfacl"), testenv.Program("setcap"))
}

func TestXAttrFlagsAndSizes(t *testing.T) {
	v := newVolume(t, 64<<20)
	v.mount()
	path, buf := v.open("file", os.O_CREATE).Name(), make([]byte, 64)
	wantErr(t, "replacing none", unix.Setxattr(path, "user.k", nil, unix.XATTR_REPLACE), unix.ENODATA)
	must(t, unix.Setxattr(path, "user.k", []byte("value"), unix.XATTR_CREATE))
	wantErr(t, "creating it again", unix.Setxattr(path, "user.k", nil, unix.XATTR_CREATE), unix.EEXIST)
	wantErr(t, "another namespace", unix.Setxattr(path, "os2.k", nil, 0), unix.EOPNOTSUPP)
	_, err := unix.Getxattr(path, "user.k", buf[:4])
	wantErr(t, "a short buffer", err, unix.ERANGE)
	if size, err := unix.Getxattr(path, "user.k", nil); size != 5 {
		t.Errorf("its size is %d, %v", size, err)
	}
	if n, err := unix.Listxattr(path, buf); err != nil || string(buf[:n]) != "user.k\x00" {
		t.Errorf("the list is %q, %v", buf, err)
	}
	must(t, unix.Removexattr(path, "user.k"))
	wantErr(t, "removing it again", unix.Removexattr(path, "user.k"), unix.ENODATA)
}

// rightsScript prints all that ACLs, the umask and set-ID bits lead to. An ordinary user runs what comes after "other".
const rightsScript = `
other() { setpriv --reuid=65534 --regid=65534 --clear-groups sh -c "$*" 2>/dev/null && echo "yes: $*" || echo "no: $*"; }
umask 027; mkdir top; chmod 755 top; cd top
echo secret >granted; echo open >denied; chmod 600 granted; chmod 644 denied
setfacl -m u:65534:rw granted; setfacl -m u:65534:- denied
other cat granted; other cat denied; other setfattr -n user.k -v v granted; other setfattr -n trusted.k -v v granted
chmod g-w granted; other 'echo more >>granted'
mkdir shared plain; setfacl -m u:65534:rwx,d:u:65534:rwx,d:o::rx shared
mkdir shared/dir plain/dir; touch shared/file shared/dir/deep plain/file; mkfifo shared/pipe plain/pipe; ln -s file shared/link
other 'echo mine >shared/dir/deep'; other 'touch shared/own'
setfacl -k shared/dir; touch shared/dir/late; cp -a granted stripped; setfacl -b stripped; cp -a granted equal; setfacl --set u::r,g::w,o::x equal
for how in 'echo x >>$f' 'truncate -s 1 $f' 'fallocate -l 9000 $f' 'chown 0 $f'; do
	for mode in 6777 4777 2777; do
		for who in other eval; do
			f=bits; rm -f $f; echo abc >$f; chmod $mode $f; $who "f=$f; $how"; stat -c %a $f
		done
	done
	rm -f $f; echo abc >$f; setcap cap_net_raw+p $f; eval "$how"; getcap $f
done
touch foreign; chown 65534:0 foreign; chmod 2770 foreign; other setfacl -m u:1:r foreign
mkdir team; chown 65534:0 team; chmod 2775 team; other setfacl -d -m u:1:r team
find . | sort | xargs stat -c '%n %a'; find . ! -type l | sort | xargs getfacl -n; getfattr -d granted`

func TestRightsAreThoseOfTmpfs(t *testing.T) {
	needAttributeTools(t)
	v := newVolume(t, 64<<20)
	v.serve("suid")
	peer := *v
	peer.dir = filepath.Join(filepath.Dir(v.dir), "peer")
	must(t, os.Mkdir(peer.dir, 0o755))
	must(t, unix.Mount("", peer.dir, "tmpfs", 0, "mode=755"))
	defer func() { must(t, unix.Unmount(peer.dir, 0)) }()
	script := rightsScript
	if unix.Setxattr(peer.dir, "user.k", nil, 0) != nil { // before Linux 6.6
		script = strings.NewReplacer("other setfattr -n user.k -v v granted;", "", "getfattr -d granted", "").Replace(script)
	}
	v.expect(script, peer.shell(script))
}

func TestAnIdleSetGIDBitGoesWhenAStrangerWrites(t *testing.T) {
	v := newVolume(t, 64<<20)
	v.serve("suid")
	v.shell("touch written allocated kept; chmod 6666 written allocated; chmod 2666 kept; echo x >>kept; chown 1 kept")
	v.shell("echo x >>written; fallocate -l 1 allocated", asNobody)
	v.expect("stat -c %a written allocated kept", "666\n666\n2666")
}

func TestRsyncAndCpKeepEverything(t *testing.T) {
	needAttributeTools(t)
	testenv.Need(t, testenv.Program("rsync"))
	v := newVolume(t, 64<<20)
	s := v.serve("")
	const show = `show() { (cd "$1"; find . | sort | xargs getfattr -hd -m - -e hex; find . | sort | xargs stat -c '%n %a %h %u'); }; `
	want := v.shell(show + `mkdir -p ../from/dir; cd ../from; echo a >capable; ln capable dir/same; ln -s capable link; echo b >dir/shared
setcap cap_net_raw+p capable; setfattr -n user.k -v v dir; setfattr -hn trusted.k -v v link; setfacl -m u:7:r dir/shared; setfacl -dm g:8:rx dir
show .`)
	v.shell("rsync -aHAX ../from/ rsync/; cp -a ../from cp")
	no := v.snapshot()
	v.shell("rm -r rsync")
	s.unmount()
	v.serve("")
	v.expect(show+"show cp", want)
	v.expect(show+fmt.Sprintf("mkdir ../out; %s export . --at cp:%d 2>/dev/null | tar -x --xattrs --xattrs-include='*' --acls -C ../out; show ../out/rsync", testenv.Binary(t), no), want)
	past := filepath.Join(filepath.Dir(v.dir), "past")
	must(t, os.Mkdir(past, 0o755))
	v.serveAt(past, fmt.Sprint("ro,cp=", no))
	v.expect(show+"show ../past/rsync; ls -A ../past", want+"\ncp\nrsync")
}

func TestOverlayfsHasItsUpperLayerOnAVolume(t *testing.T) {
	v := newVolume(t, 64<<20)
	s := v.serve("")
	base := filepath.Dir(v.dir)
	v.shell("mkdir -p upper work ../merged ../lower/dir ../lower/moved; cd ../lower; echo old >file; touch gone dir/hidden moved/inside")
	overlaid := func(script, want string) {
		options := fmt.Sprintf("lowerdir=%s/lower,upperdir=%s/upper,workdir=%[2]s/work,redirect_dir=on", base, v.dir)
		must(t, unix.Mount("overlay", base+"/merged", "overlay", 0, options))
		defer func() { must(t, unix.Unmount(base+"/merged", 0)) }()
		v.expect("cd ../merged; "+script, want)
	}
	overlaid("echo new >>file; rm -r gone dir; mkdir dir; mv moved there", "")
	s.unmount()
	v.serve("")
	overlaid("cat file; find . | sort", "old\nnew\n.\n./dir\n./file\n./there\n./there/inside")
	v.expect("find upper -name inside", "") // the directory was redirected, not copied
}

func TestAccessTimesAreStoredIfAskedFor(t *testing.T) {
	v := newVolume(t, 64<<20)
	s := v.serve("relatime")
	v.shell("echo a >set; echo b >read; touch -d @1000 set read; touch -ad @2000 set; cat read")
	first := v.shell("stat -c %x read")
	s.unmount()
	s = v.serve("relatime")
	v.expect("stat -c %X set; cat read; stat -c %x read", "2000\nb\n"+first)
	if read, err := time.Parse("2006-01-02 15:04:05 -0700", first); err != nil || time.Since(read) > time.Hour {
		t.Errorf("a read has left %s, %v", first, err)
	}
	s.unmount()
	v.serve("strictatime")
	if times := strings.Split(v.shell("for i in 1 2; do cat read >/dev/null; stat -c %x read; done"), "\n"); first >= times[0] || times[0] >= times[1] {
		t.Errorf("after %s, two reads have left %q", first, times)
	}
}

func TestAttributesCostAWriteNoRoundTrip(t *testing.T) {
	const writes = 1000
	v := newVolume(t, 64<<20)
	s := v.serve("")
	// The server makes one write for each reply, and one for each record of its redo log.
	count := func() (n int) {
		_, err := fmt.Sscan(v.shell(fmt.Sprintf("sed -n 's/syscw://p' /proc/%d/io", s.Process.Pid)), &n)
		must(t, err)
		return n
	}
	f := v.open("file", os.O_WRONLY|os.O_CREATE)
	must(t, unix.Fsetxattr(int(f.Fd()), "user.k", nil, 0))
	before := count()
	for range writes {
		_, err := f.WriteString("x")
		must(t, err)
	}
	if made := count() - before; made < writes || made > 5*writes/2 {
		t.Errorf("the server made %d writes for %d", made, writes)
	}
}
