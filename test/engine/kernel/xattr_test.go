package kernel

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/fuse"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

func attributesOutliveTheKernel(t *testing.T) {
	const files = 300
	img := blankImage(t, 16<<20)
	img.format(t, 1024, 128)
	v, done := img.open(t, nilfs.Options{})
	numbers := map[nilfs.Ino]bool{}
	for i := range files {
		a := try(v.Present().Create(nilfs.RootIno, fmt.Sprint(i), nilfs.NewFile{Mode: ondisk.ModeRegular | 0o644})).in(t)
		try(v.Present().WriteAt(a.Ino, noise(i, 2000), 0)).in(t)
		must(t, v.Present().SetXAttr(a.Ino, "user.name", fmt.Sprint(i)))
		numbers[a.Ino] = true
	}
	done()

	m := img.mount(t, 0)
	at := func(prefix string, i int) string { return filepath.Join(m.dir, fmt.Sprint(prefix, i)) }
	testenv.WantErr(t, "changing the store", os.Remove(m.dir+"/.nilfs-attributes/sets"), unix.EPERM)
	for i := 0; i < files; i += 3 {
		must(t, os.Remove(at("", i)))
		must(t, os.WriteFile(at("new", i), noise(i, 2000), 0o644))
		must(t, os.Rename(at("", i+1), at("moved", i+1)))
	}
	collect(t, m)
	m.done()
	img.fsck(t)

	v, done = img.open(t, nilfs.Options{})
	m.dir = t.TempDir()
	server := try(fuse.Mount(v, m.dir, fuse.Options{})).in(t)
	unmount, reused := release(t, server.Unmount), 0
	for i := 0; i < files; i += 3 {
		for path, want := range map[string]string{at("new", i): "", at("moved", i+1): fmt.Sprint(i + 1), at("", i+2): fmt.Sprint(i + 2)} {
			var st unix.Stat_t
			value := make([]byte, 10)
			n, err := unix.Getxattr(path, "user.name", value)
			if must(t, unix.Stat(path, &st)); string(value[:max(n, 0)]) != want || err != nil && !errors.Is(err, unix.ENODATA) {
				t.Errorf("%s has %q, %v", path, value, err)
			}
			if want == "" && numbers[nilfs.Ino(st.Ino)] {
				reused++
			} else if want != "" {
				must(t, unix.Removexattr(path, "user.name"))
			}
		}
	}
	if reused == 0 {
		t.Error("the kernel gave no new file the number of a deleted one")
	}
	testenv.Eventually(t, time.Minute, "the entries of deleted files are swept", func() bool { return !try(v.Present().HasXAttrs()).in(t) })
	unmount()
	done()
	img.fsck(t)
}
