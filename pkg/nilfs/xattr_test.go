package nilfs_test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/fsmodel"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/check"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/diff"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const storeName = ".nilfs-attributes"

func wantXAttrs(t *testing.T, tree *nilfs.Tree, ino nilfs.Ino, namesAndValues ...string) {
	t.Helper()
	want := map[string]string{}
	for pair := range slices.Chunk(namesAndValues, 2) {
		want[pair[0]] = pair[1]
	}
	if got, err := tree.XAttrs(ino); err != nil || !maps.Equal(got, want) {
		t.Fatalf("inode %d has %.200q, %v; want %.200q", ino, got, err, want)
	}
}

func wantNames(t *testing.T, tree *nilfs.Tree, want ...string) {
	t.Helper()
	var got []string
	for e, err := range tree.ReadDir(nilfs.RootIno, 0) {
		ok(t, err)
		got = append(got, e.Name)
	}
	if slices.Sort(got); !slices.Equal(got[2:], want) {
		t.Fatalf("the root has %q, want %q", got, want)
	}
}

// rawAt gives the newest checkpoint as the kernel would show it.
func rawAt(t *testing.T, v *nilfs.Volume) *nilfs.Tree {
	t.Helper()
	tree, err := v.Glance(sync(t, v))
	ok(t, err)
	tree.ShowStore()
	return tree
}

func TestTheStoreIsHiddenAndGivesUpItsName(t *testing.T) {
	_, v := fresh(t, 16<<20, nilfs.FormatOptions{})
	tree, file := v.Present(), create(t, v, "file", nil)
	before, err := tree.Stat(nilfs.RootIno)
	ok(t, err)
	ok(t, tree.SetXAttr(file, "user.k", "v"))
	after, err := tree.Stat(nilfs.RootIno)
	if ok(t, err); after != before {
		t.Errorf("the root went from %+v to %+v", before, after)
	}
	wantNames(t, tree, "file")
	inside, err := rawAt(t, v).Resolve(storeName + "/sets")
	ok(t, err)
	_, err = tree.Stat(inside.Ino)
	refused(t, err, syscall.ENOENT)
	refused(t, tree.Rename(nilfs.RootIno, storeName, nilfs.RootIno, "mine", true), syscall.ENOENT)

	own := mkdir(t, v, nilfs.RootIno, storeName)
	ok(t, tree.Rename(nilfs.RootIno, "file", nilfs.RootIno, storeName+".1", true))
	wantNames(t, tree, storeName, storeName+".1")
	wantNames(t, rawAt(t, v), storeName, storeName+".1", storeName+".2")
	wantXAttrs(t, rawAt(t, v), file, "user.k", "v")
	wantXAttrs(t, tree, own)
}

func TestACopyOfAStoreIsNotTrusted(t *testing.T) {
	_, source := fresh(t, 16<<20, nilfs.FormatOptions{})
	ok(t, source.Present().SetXAttr(nilfs.RootIno, "security.capability", "all"))
	_, v := fresh(t, 16<<20, nilfs.FormatOptions{})
	tree, dir, immutable := v.Present(), mkdir(t, v, nilfs.RootIno, storeName), nilfs.AttrChange{Flags: new(uint32(0x10))}
	for _, name := range []string{"inodes", "sets"} {
		a, err := tree.Create(dir, name, nilfs.NewFile{Mode: ondisk.ModeRegular | 0o600})
		ok(t, err)
		write(t, v, a.Ino, readAll(t, rawAt(t, source), storeName+"/"+name), 0)
		_, err = tree.SetAttr(a.Ino, immutable)
		ok(t, err)
	}
	_, err := tree.SetAttr(dir, immutable)
	ok(t, err)
	later, err := v.Glance(sync(t, v))
	ok(t, err)
	wantXAttrs(t, later, nilfs.RootIno)
	wantNames(t, later, storeName)
}

func TestEqualAttributesAreStoredOnce(t *testing.T) {
	const files, label = 20_000, "system_u:object_r:container_file_t:s0:c123,c456"
	_, v := fresh(t, 64<<20, nilfs.FormatOptions{})
	tree := v.Present()
	stored := func() (bytes int64) {
		for _, name := range []string{"inodes", "sets"} {
			a, err := rawAt(t, v).Resolve(storeName + "/" + name)
			ok(t, err)
			bytes += a.Size
		}
		return bytes
	}
	for i := range files {
		ok(t, tree.SetXAttr(create(t, v, fmt.Sprint(i), nil), "security.selinux", label))
	}
	before := stored()
	if before > 17*files {
		t.Errorf("%d labels take %d bytes", files, before)
	}
	for i := range 100 {
		ok(t, tree.SetXAttr(nilfs.RootIno, "user.counter", fmt.Sprint(i, strings.Repeat("x", 900))))
	}
	if grown := stored() - before; grown > 2<<10 {
		t.Errorf("the old values of one attribute take %d bytes", grown)
	}
	ok(t, tree.RemoveXAttr(nilfs.RootIno, "user.counter"))
	for i := range files {
		ok(t, tree.Unlink(nilfs.RootIno, fmt.Sprint(i)))
	}
	if has, err := tree.HasXAttrs(); has || err != nil {
		t.Errorf("with no file left: %t, %v", has, err)
	}
}

func TestBadAttributesAreRefusedAndChangeNothing(t *testing.T) {
	_, v := fresh(t, 16<<20, nilfs.FormatOptions{BlockSize: 1024})
	tree, file, large := v.Present(), create(t, v, "file", nil), strings.Repeat("x", 64<<10)
	acl := fsmodel.ACL{User: 1}.Value()
	for _, c := range []struct {
		name, value string
		want        syscall.Errno
	}{
		{"", "", syscall.ERANGE},
		{"user." + large[:251], "", syscall.ERANGE},
		{"user.", "", syscall.EINVAL},
		{"user", "", syscall.EOPNOTSUPP},
		{"system.nfs4_acl", "", syscall.EOPNOTSUPP},
		{"user.a", large + "x", syscall.E2BIG},
		{"system.posix_acl_access", acl[:len(acl)-1], syscall.EINVAL},
		{"system.posix_acl_access", acl[:28] + acl[36:], syscall.EINVAL}, // no mask
		{"system.posix_acl_default", acl, syscall.EACCES},
	} {
		refused(t, tree.SetXAttr(file, c.name, c.value), c.want)
	}
	wantNames(t, rawAt(t, v), "file")
	for _, name := range []string{"user.a", "user.b", "user.c"} {
		ok(t, tree.SetXAttr(file, name, large))
	}
	refused(t, tree.SetXAttr(file, "user.d", large), syscall.E2BIG)
	wantXAttrs(t, tree, file, "user.a", large, "user.b", large, "user.c", large)
}

func TestAttributesArePartOfEachCheckpoint(t *testing.T) {
	_, v := fresh(t, 16<<20, nilfs.FormatOptions{})
	tree, file, dir := v.Present(), create(t, v, "file", nil), mkdir(t, v, nilfs.RootIno, "dir")
	at := func() *nilfs.Tree {
		past, err := v.Glance(sync(t, v))
		ok(t, err)
		return past
	}
	bare := at()
	ok(t, tree.SetXAttr(file, "user.k", "old"))
	ok(t, tree.SetXAttr(dir, "user.k", "dir"))
	old, oldNo := at(), sync(t, v)
	entries, err := diff.Compare(t.Context(), bare, old, nil)
	if got := fmt.Sprint(entries, err); got != "[attrib   dir/ attrib   file] <nil>" {
		t.Errorf("diff gives %s", got)
	}
	ok(t, tree.SetXAttr(file, "user.k", "new"))
	_, err = v.Rollback(oldNo)
	ok(t, err)
	wantXAttrs(t, tree, file, "user.k", "old")
	wantXAttrs(t, bare, file)
}

func TestRollbackToACheckpointWithAnUnnamedFile(t *testing.T) {
	_, v := fresh(t, 16<<20, nilfs.FormatOptions{})
	tree := v.Present()
	a, err := tree.CreateUnnamed(nilfs.RootIno, nilfs.NewFile{Mode: ondisk.ModeRegular})
	ok(t, err)
	tree.Hold(a.Ino)
	write(t, v, a.Ino, make([]byte, 100<<10), 0)
	ok(t, tree.SetXAttr(a.Ino, "user.k", "v"))
	no := sync(t, v)
	ok(t, tree.Release(a.Ino, 1))
	create(t, v, "later", []byte("later"))
	_, err = v.Rollback(no)
	ok(t, err)
	wantNames(t, tree)
	if has, err := tree.HasXAttrs(); has || err != nil {
		t.Errorf("its attributes are left: %t, %v", has, err)
	}
}

func TestAccessTimesOutliveTheirWriterButNotTheirFile(t *testing.T) {
	dev, atime := logged(t, 16<<20), time.Unix(-5, 6)
	v := open(t, dev, recording)
	file := create(t, v, "file", nil)
	ok(t, v.Present().SetATime(file, atime))
	v.Abort()
	v = open(t, dev, recording)
	defer v.Abort()
	if got, err := v.Present().ATime(file); !got.Equal(atime) {
		t.Errorf("after a crash it is %v, %v", got, err)
	}
	ok(t, v.Present().Unlink(nilfs.RootIno, "file"))
	if got, err := v.Present().ATime(create(t, v, "file", nil)); !got.IsZero() || err != nil {
		t.Errorf("a new file has %v, %v", got, err)
	}
}

// Root can change the store's files under a kernel mount, as this test does through the engine.
func TestEveryDamagedByteOfTheStoreIsFoundOrHarmless(t *testing.T) {
	sound := formatted(t, 2<<20, nilfs.FormatOptions{BlockSize: 1024, BlocksPerSegment: 64})
	v := open(t, sound, nilfs.Options{Manual: true})
	files := []nilfs.Ino{create(t, v, "a", nil), create(t, v, "b", nil), create(t, v, "c", nil)}
	for i, value := range []string{"same", "same", "old"} {
		ok(t, v.Present().SetXAttr(files[i], "user.k", value))
	}
	ok(t, v.Present().SetXAttr(files[2], "user.k", "new"))
	raw, found := rawAt(t, v), 0
	for _, name := range []string{"inodes", "sets"} {
		a, err := raw.Resolve(storeName + "/" + name)
		ok(t, err)
		for off, b := range readAll(t, raw, storeName+"/"+name) {
			if off%4 > 0 || name == "sets" && off == 8 { // a later version is refused
				continue
			}
			dev := sound.Clone()
			damaged := open(t, dev, nilfs.Options{Manual: true})
			write(t, damaged, a.Ino, []byte{b ^ 3}, int64(off))
			ok(t, damaged.Close())
			if mendStore(t, dev, files) {
				found++
			}
		}
	}
	if v.Abort(); found < 20 {
		t.Errorf("fsck found %d", found)
	}
}

func mendStore(t *testing.T, dev *memdev.Device, files []nilfs.Ino) (damaged bool) {
	report, err := check.Run(t.Context(), dev)
	ok(t, err)
	outcome, err := check.Repair(t.Context(), dev)
	ok(t, err)
	if damaged = len(report.Problems) > 0; damaged != (len(outcome.Repairs) > 0) || len(outcome.After.Problems) > 0 {
		t.Fatalf("%v gave %+v", report.Problems, outcome)
	}
	v := open(t, dev, nilfs.Options{Manual: true})
	for _, ino := range files {
		ok(t, v.Present().SetXAttr(ino, "user.more", "m"))
	}
	ok(t, v.Present().SweepStore(t.Context()))
	ok(t, v.Close())
	fsck(t, dev)
	return damaged
}

// rottenAttributes gives a volume with one attribute, and a flipped bit in some text that is not in its newest log.
func rottenAttributes(t *testing.T, text string) (*memdev.Device, nilfs.Ino) {
	dev := formatted(t, 16<<20, nilfs.FormatOptions{})
	v := open(t, dev, nilfs.Options{Manual: true})
	file := create(t, v, "file", nil)
	ok(t, v.Present().SetXAttr(file, "user.k", "the value"))
	sync(t, v)
	write(t, v, file, []byte("later"), 0)
	ok(t, v.Close())
	flipIn(t, dev, text)
	return dev, file
}

func TestAttributesAreVerifiedAsData(t *testing.T) {
	dev, file := rottenAttributes(t, "the value")
	v := open(t, dev, nilfs.Options{ReadOnly: true})
	defer v.Abort()
	wantXAttrs(t, v.Present(), file, "user.k", "uhe value")
	v.SetVerification(nilfs.VerifyData)
	_, err := v.Present().XAttrs(file)
	refused(t, err, nilfs.ErrCorrupt)
}

func TestRepairGivesTheStoreItsNameBack(t *testing.T) {
	dev, file := rottenAttributes(t, "attributes")
	_, err := check.Repair(t.Context(), dev)
	ok(t, err)
	v := open(t, dev, nilfs.Options{ReadOnly: true})
	defer v.Abort()
	wantXAttrs(t, v.Present(), file, "user.k", "the value")
	wantNames(t, v.Present(), "file")
}
