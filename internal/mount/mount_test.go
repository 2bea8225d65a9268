package mount

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

func TestKernelsWithKnownFaultsAreRefused(t *testing.T) {
	for release, cause := range map[string]string{
		"6.6.23-linuxkit": "6.6.24", "6.6.0": "6.6.24", "6.6-rc1": "6.6.24", "5.4.0-200-generic": "5.8", "4.18.0": "5.8", "odd": "version",
		"6.6.24": "", "6.6.100+": "", "6.1.0-40-amd64": "", "6.12.3": "", "5.8.0": "", "7.0.0": "",
	} {
		if err := checkRelease(release); (err == nil) != (cause == "") || err != nil && !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: got %v, want %q", release, err, cause)
		}
	}
}

func TestTheLastChoiceOfAnOptionWins(t *testing.T) {
	got, err := ParseOptions([]string{"ro,nosuid", "order=strict, rw", "", "discard,errors=panic", "order=relaxed,defaults"}, true)
	if want := (Options{"discard", "errors=panic", "nosuid", "order=relaxed"}); err != nil || !slices.Equal(got, want) {
		t.Fatalf("got %v, %v; want %v", got, err, want)
	}
	if flags, data := got.forImage(false).split(); flags != unix.MS_NOSUID || data != "errors=panic,order=relaxed" {
		t.Errorf("a thick image is mounted with %#x and %q", flags, data)
	}
}

func TestBothWaysToBindOnlyAddRestrictions(t *testing.T) {
	testenv.Need(t, testenv.Root)
	for name, bind := range map[string]func(string, string, uintptr) error{"atomically": bindAtomically, "remount": bindAndRemount} {
		t.Run(name, func(t *testing.T) {
			from, to := t.TempDir(), t.TempDir()
			mounted := func(dir string, err error) {
				if err != nil {
					t.Fatal(err)
				}
				t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
			}
			mounted(from, unix.Mount("tmpfs", from, "tmpfs", unix.MS_NOSUID, ""))
			mounted(to, bind(from, to, unix.MS_RDONLY|unix.MS_NOEXEC))
			var st unix.Statfs_t
			const want = unix.ST_RDONLY | unix.ST_NOEXEC | unix.ST_NOSUID
			if err := errors.Join(unix.Statfs(to, &st), os.WriteFile(filepath.Join(from, "f"), nil, 0o600)); err != nil || st.Flags&want != want {
				t.Errorf("flags %#x, %v", st.Flags, err)
			}
		})
	}
}

func TestBothWaysToBindAreReadOnlyWhereTheyPropagate(t *testing.T) {
	testenv.Need(t, testenv.Root)
	for name, bind := range map[string]func(string, string, uintptr) error{"atomically": bindAtomically, "remount": bindAndRemount} {
		t.Run(name, func(t *testing.T) {
			from, ours, kubelets := t.TempDir(), t.TempDir(), t.TempDir()
			for _, dir := range []string{from, ours, kubelets} {
				t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
			}
			testenv.Must(t, errors.Join(
				unix.Mount("tmpfs", from, "tmpfs", 0, ""), unix.Mount("tmpfs", ours, "tmpfs", 0, ""), os.Mkdir(ours+"/pod", 0o700),
				unix.Mount("", ours, "", unix.MS_SHARED, ""), unix.Mount(ours, kubelets, "", unix.MS_BIND, ""),
				bind(from, ours+"/pod", unix.MS_RDONLY), os.WriteFile(from+"/f", nil, 0o600)))
			for _, dir := range []string{ours, kubelets} {
				if err := os.Remove(dir + "/pod/f"); !errors.Is(err, unix.EROFS) {
					t.Errorf("removing a file under %s: %v", dir, err)
				}
			}
		})
	}
}

func TestLabelsKeepTheirCommasAndSmuggleNothing(t *testing.T) {
	const option = `context="u:r:t:s0:c1,c2"`
	got, err := ParseOptions([]string{"nobarrier," + option}, false)
	if _, data := got.split(); err != nil || data != "nobarrier,"+option {
		t.Errorf("got %q, %v", data, err)
	}
	for _, bad := range []string{`context="u:r:t,errors=panic`, `context=a"b,errors=panic"`, "context="} {
		if got, err := ParseOptions([]string{bad}, false); err == nil {
			t.Errorf("%s gave %q", bad, got)
		}
	}
}
