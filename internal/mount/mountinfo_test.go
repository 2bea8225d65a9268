package mount

import (
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

func TestEachChangeShowsAtOnce(t *testing.T) {
	testenv.Need(t, testenv.Root)
	dir := t.TempDir()
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) }) // only after a failure
	expect := func(changeErr error, want string) {
		t.Helper()
		mounts, err := readTable()
		got := ""
		for _, m := range mounts {
			if m.Mountpoint == dir {
				got, _, _ = strings.Cut(m.Options, ",")
			}
		}
		if changeErr != nil || err != nil || got != want {
			t.Fatalf("got %q, want %q (%v, %v)", got, want, changeErr, err)
		}
	}
	for range 3 {
		expect(nil, "")
		expect(unix.Mount("tmpfs", dir, "tmpfs", 0, ""), "rw")
		expect(unix.Mount("", dir, "", unix.MS_REMOUNT|unix.MS_BIND|unix.MS_RDONLY, ""), "ro")
		expect(unix.Unmount(dir, unix.MNT_DETACH), "")
	}
}
