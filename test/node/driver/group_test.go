package driver

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// alternate writes a rising counter to each volume in turn, and never syncs.
func alternate(d *drivertest.Driver, volumes ...drivertest.Volume) (count *atomic.Uint64, stop func()) {
	var files []*os.File
	for _, v := range volumes {
		v.Write("counter", string(make([]byte, 8)))
		f, err := os.OpenFile(v.Path("counter"), os.O_WRONLY, 0)
		d.Must(err)
		files = append(files, f)
	}
	var stopped atomic.Bool
	count = new(atomic.Uint64)
	ended := make(chan error)
	go func() {
		var err error
		for ; err == nil && !stopped.Load(); count.Add(1) {
			for _, f := range files {
				_, failure := f.WriteAt(binary.BigEndian.AppendUint64(nil, count.Load()+1), 0)
				err = errors.Join(err, failure)
				time.Sleep(500 * time.Microsecond)
			}
		}
		for _, f := range files {
			err = errors.Join(err, f.Close())
		}
		ended <- err
	}()
	return count, sync.OnceFunc(func() {
		stopped.Store(true)
		d.Must(<-ended)
	})
}

// counters reads the counter in each of an unmounted volume's snapshots.
func counters(d *drivertest.Driver, v drivertest.Volume) (all []uint64) {
	image, err := nilfs.OpenImage(v.Image, nilfs.ReadOnly)
	d.Must(err)
	volume, err := nilfs.Open(image, nilfs.Options{ReadOnly: true})
	d.Must(err)
	for cp, err := range nilfs.AllSnapshots(volume) {
		d.Must(err)
		tree, err := volume.At(cp.No)
		d.Must(err)
		content, err := fs.ReadFile(tree.FS(), "counter")
		d.Must(errors.Join(err, tree.Close()))
		all = append(all, binary.BigEndian.Uint64(content))
	}
	d.Must(errors.Join(volume.Close(), image.Close()))
	return all
}

// inOrder takes groups of two volumes under a writer, each after disturb, and checks them all.
func inOrder(t *testing.T, d *drivertest.Driver, groups int, disturb func(name string, a, b drivertest.Volume)) {
	d.Start()
	a, b := d.Mounted(spec{Name: "a", Size: 64 << 20}), d.Mounted(spec{Name: "b", Size: 64 << 20})
	count, stop := alternate(d, a, b)
	defer stop()
	var written []uint64
	for i := range groups {
		written = append(written, count.Load())
		disturb(fmt.Sprint(i), a, b)
		_, err := d.TryGroup(fmt.Sprint(i), a, b)
		d.Must(err)
		// So no two groups share a checkpoint.
		before := count.Load()
		d.Eventually("the writer goes on", func() bool { return count.Load() > before+1 })
	}
	stop()
	a.Unmount()
	b.Unmount()
	first, second := counters(d, a), counters(d, b)
	if len(first) != groups || len(second) != groups {
		t.Fatalf("%d groups left %d and %d snapshots", groups, len(first), len(second))
	}
	for i := range groups {
		if first[i] != second[i] && first[i] != second[i]+1 || second[i] < written[i] {
			t.Errorf("group %d holds %d and then %d, and %d were written before it", i, first[i], second[i], written[i])
		}
	}
}

// groupsOn has few for the kernel, which is emulated, unless the build tag long is set.
var groupsOn = map[string]int{"fuse": 200, "kernel": 20}

func groupsKeepWriteOrder(t *testing.T, d *drivertest.Driver) {
	inOrder(t, d, groupsOn[d.Config.Backend], func(string, drivertest.Volume, drivertest.Volume) {})
}

func writersGoOnWhenAGroupIsKilled(t *testing.T, d *drivertest.Driver) {
	const kills = 5
	var took, delay time.Duration
	inOrder(t, d, 1+kills, func(name string, a, b drivertest.Volume) {
		start, ended := time.Now(), make(chan struct{})
		go func() {
			defer close(ended)
			_, _ = d.TryGroup(name, a, b) // it may or may not get through
		}()
		if took == 0 {
			<-ended
			took = time.Since(start)
			return
		}
		delay += took / (kills + 1)
		time.Sleep(delay)
		d.Stop()
		<-ended
		d.Start()
	})
}

func groupsAreWholeOrAbsent(t *testing.T, d *drivertest.Driver) {
	startWithLoops(t, d)
	files, disk, idle := d.Mounted(spec{Name: "files"}), d.Mounted(blockSpec("disk", "")), d.Create(spec{Name: "idle"})
	files.Write("note", "together")
	f := openDisk(t, d, disk)
	put(d, f, 0, "together")
	g, err := d.TryGroup("all", files, disk, idle)
	d.Must(errors.Join(err, f.Close()))
	files.Write("note", "later")
	d.Restart()
	if again, err := d.TryGroup("all", idle, disk, files); err != nil || !proto.Equal(g, again) {
		t.Fatalf("the retry gave %v, %v, want %v", again, err, g)
	}
	_, err = d.TryGroup("all", files, disk)
	d.Refused(err, codes.AlreadyExists, "other volumes")
	_, err = d.TryGroup("twice", files, files)
	d.Refused(err, codes.InvalidArgument, "twice")
	_, err = d.DeleteVolumeGroupSnapshot(t.Context(), &csi.DeleteVolumeGroupSnapshotRequest{GroupSnapshotId: g.GetGroupSnapshotId(), SnapshotIds: []string{files.In(g)}})
	d.Refused(err, codes.InvalidArgument, "members")
	d.Mounted(spec{Name: "files again", From: files.In(g)}).Expect("note", "together")
	expectDisk(t, d, d.Mounted(blockSpec("disk again", disk.In(g))), diskSize, 0, "together")

	// So a crash leaves it, just before the record is written or after it is removed.
	d.Stop()
	d.Must(os.Remove(filepath.Join(d.Config.Pool, "groups", drivertest.KeyOf(g.GetGroupSnapshotId())+".json")))
	d.Start()
	_, err = d.GetVolumeGroupSnapshot(t.Context(), &csi.GetVolumeGroupSnapshotRequest{GroupSnapshotId: g.GetGroupSnapshotId()})
	d.Refused(err, codes.NotFound)
	d.Eventually("no mark is left", func() bool { return len(files.Marks())+len(disk.Marks())+len(idle.Marks()) == 0 })
	d.Must(errors.Join(d.DropGroup(g), idle.Delete()))
	_, err = d.TryGroup("gone", files, idle)
	d.Refused(err, codes.NotFound)
}
