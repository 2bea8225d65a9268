package kernel

import (
	"bytes"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

const (
	cutImageBytes   = 40 << 20
	cutSegmentBytes = 2 << 20
	databaseBytes   = 600_000
)

// commit overwrites parts of a database, one of them twice, syncing only the
// data. It gives what the file must then hold.
func commit(t *testing.T, e editor, datasync func() error) []byte {
	want := bytes.Clone(noise(0, databaseBytes))
	for i, w := range []struct{ off, size int }{{5000, 100}, {100_000, 300_000}, {5050, 9000}, {databaseBytes - 10, 10}} {
		must(t, e.write("/database", noise(i+1, w.size), int64(w.off)))
		must(t, datasync())
		copy(want[w.off:], noise(i+1, w.size))
	}
	return want
}

func cutKernel(t *testing.T, blockSize int) {
	img := blankImage(t, cutImageBytes)
	img.mkfs(t, blockSize, cutSegmentBytes/blockSize)
	img.stopClock(t)
	m := img.mount(t, 0)
	d := directory(m.dir)
	put(t, d, "/database", noise(0, databaseBytes))
	put(t, d, "/orphan", noise(1, 50_000))
	orphan := try(os.Open(d.path("/orphan"))).in(t)
	defer orphan.Close()
	must(t, d.remove("/orphan"))
	try(m.Sync()).in(t)
	database := try(os.Open(d.path("/database"))).in(t)
	defer database.Close()
	want := commit(t, d, func() error { return unix.Fdatasync(int(database.Fd())) })
	recoverBoth(t, img.copy(t), want)
}

func cutEngine(t *testing.T, blockSize int) {
	img := blankImage(t, cutImageBytes)
	img.format(t, blockSize, cutSegmentBytes/blockSize)
	v, _ := img.open(t, nilfs.Options{Manual: true})
	e := engine{v.Present()}
	// The data-sync logs then cross into the next segment.
	put(t, e, "/filler", noise(2, cutSegmentBytes-databaseBytes-300_000))
	put(t, e, "/database", noise(0, databaseBytes))
	put(t, e, "/orphan", noise(1, 50_000))
	orphan := try(e.Resolve("/orphan")).in(t).Ino
	e.Hold(orphan)
	must(t, e.remove("/orphan"))
	try(v.Sync()).in(t)
	// The kernel cannot mount a volume with a data-sync log for such a file.
	try(e.WriteAt(orphan, noise(2, 100), 0)).in(t)
	must(t, e.Fsync(orphan, true))
	ino := try(e.Resolve("/database")).in(t).Ino
	want := commit(t, e, func() error { return e.Fsync(ino, true) })
	recoverBoth(t, img.copy(t), want)
}

// cutWithSyncedOrphan makes an image that the kernel writes but cannot
// recover. The engine can.
func cutWithSyncedOrphan(t *testing.T) {
	img := blankImage(t, cutImageBytes)
	img.mkfs(t, 4096, cutSegmentBytes/4096)
	img.stopClock(t)
	m := img.mount(t, 0)
	d := directory(m.dir)
	put(t, d, "/database", noise(0, databaseBytes))
	put(t, d, "/orphan", noise(1, 50_000))
	orphan := try(os.OpenFile(d.path("/orphan"), os.O_RDWR, 0)).in(t)
	defer orphan.Close()
	must(t, d.remove("/orphan"))
	try(m.Sync()).in(t)
	try(orphan.WriteAt(noise(2, 100), 0)).in(t)
	must(t, unix.Fdatasync(int(orphan.Fd())))
	cut := img.copy(t)
	if notes := cut.fsck(t); !strings.Contains(notes, "kernel refuses") {
		t.Errorf("fsck notes only %s", notes)
	}
	_, done := cut.open(t, nilfs.Options{})
	done()
	if !bytes.Equal(try(directory(cut.mount(t, 0).dir).read("/database")).in(t), noise(0, databaseBytes)) {
		t.Error("recovery changed another file")
	}
}

// recoverBoth has each side recover a copy of a cut image and change it, and
// the other side read the result.
func recoverBoth(t *testing.T, cut image, want []byte) {
	notes := cut.fsck(t)
	for _, trace := range []string{"not unmounted cleanly", "data-sync logs", "deleted while open"} {
		if !strings.Contains(notes, trace) {
			t.Fatalf("fsck notes %s, but nothing of %q", notes, trace)
		}
	}
	// use checks the database, and that the user before it left its mark.
	use := func(e editor, before, self string) {
		if !bytes.Equal(try(e.read("database")).in(t), want) {
			t.Fatalf("the %s lost synced data (after: %q)", self, before)
		}
		if before != "" && !bytes.Equal(try(e.read(before)).in(t), noise(7, 70_000)) {
			t.Fatalf("the %s misreads what the %s wrote after recovery", self, before)
		}
		put(t, e, "/"+self, noise(7, 70_000))
	}
	byEngine := func(img image, before string) {
		v, done := img.open(t, nilfs.Options{})
		use(engine{v.Present()}, before, "engine")
		done()
		img.fsck(t)
	}
	byKernel := func(img image, before string) {
		m := img.mount(t, 0)
		use(directory(m.dir), before, "kernel")
		m.done()
		img.fsck(t)
	}

	twin := cut.copy(t)
	v, done := cut.open(t, nilfs.Options{ReadOnly: true})
	if !bytes.Equal(try(engine{v.Present()}.read("database")).in(t), want) {
		t.Fatal("without recovery the engine misses synced data")
	}
	done()
	byEngine(cut, "")
	byKernel(cut, "engine")
	byKernel(twin, "")
	byEngine(twin, "kernel")
}
