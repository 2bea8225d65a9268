package testenv

import (
	"os"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/sys/unix"
)

func TestGuestHasWhatTestsNeed(t *testing.T) {
	if !InVM(t) {
		return
	}
	for _, need := range []Requirement{Root, FUSE, Loop} {
		if err := need(); err != nil {
			t.Error(err)
		}
	}
	if known, err := os.ReadFile("/proc/filesystems"); err != nil || !strings.Contains(string(known), "nilfs2") {
		t.Errorf("no nilfs2 among %q (%v)", known, err)
	}
	var fs unix.Statfs_t
	if err := unix.Statfs(t.TempDir(), &fs); err != nil || fs.Type != unix.EXT4_SUPER_MAGIC {
		t.Errorf("the temporary directory has type %#x (%v), want ext4", fs.Type, err)
	}
}

func TestKernelComplaints(t *testing.T) {
	want := []string{
		"<2>[ 1.0] NILFS error (device loop0): bad entry in directory",
		"<4>[ 2.0] NILFS (loop0): broken superblock, retrying with spare",
		"<4>[ 3.0] WARNING: CPU: 0 PID: 1 at fs/nilfs2/dat.c",
		"<3>[ 4.0] I/O error, dev loop0",
	}
	console := strings.Join(want, "\n") + `
<4>[ 5.0] NILFS (loop0): mounting unchecked fs
<4>[ 6.0] hrtimer: interrupt took 100 ns
<12>[ 7.0] ` + expectMark + `I/O error
<3>[ 8.0] I/O error, dev loop0
<0>[ 9.0] reboot: Power down
`
	if diff := cmp.Diff(want, kernelComplaints(console)); diff != "" {
		t.Error(diff)
	}
}

func TestRunPatternKeepsTheUsersSubtests(t *testing.T) {
	if got, want := runPattern("TestA/b.c", "A/b/deep"), `^TestA$/^b\.c$/deep`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
