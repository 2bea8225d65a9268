package volume_test

import (
	"context"
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/fuse/server"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

func mountFUSE(t *testing.T, image, options string) string {
	dir := t.TempDir()
	o, err := server.ParseOptions(options)
	must(t, err)
	m, err := server.Start(t.Context(), volume.Image(image), dir, image+".socket", o, nil)
	must(t, err)
	t.Cleanup(func() { must(t, errors.Join(unix.Unmount(dir, unix.MNT_DETACH), m.Run(nil))) })
	return dir
}

func TestTogetherOnFUSE(t *testing.T) {
	testenv.Need(t, testenv.FUSE)
	testTogether(t, mountFUSE(t, newImage(t), ""), mountFUSE(t, newImage(t), ""))
}

// testTogether has a writer put each number into one volume and then the other.
func testTogether(t *testing.T, dirs ...string) {
	var files []*os.File
	var volumes []*volume.Volume
	for _, dir := range dirs {
		f, err := os.Create(dir + "/counter")
		must(t, err)
		defer f.Close()
		must(t, f.Truncate(8))
		files, volumes = append(files, f), append(volumes, open(t, dir, true))
	}
	ctx, stop := context.WithCancel(t.Context())
	var writer errgroup.Group
	defer func() { stop(); must(t, writer.Wait()) }()
	writer.Go(func() (err error) {
		for n := uint64(0); err == nil && ctx.Err() == nil; n++ {
			_, err = files[n%2].WriteAt(binary.BigEndian.AppendUint64(nil, n/2), 0)
		}
		return err
	})
	for seen := map[uint64]bool{}; len(seen) < 10; {
		snapshots, err := snapshotTogether(t.Context(), volumes)
		must(t, err)
		first, second := counter(t, volumes[0], snapshots[0]), counter(t, volumes[1], snapshots[1])
		if seen[first] = true; first-second > 1 {
			t.Fatalf("the snapshots hold %d and %d", first, second)
		}
	}
	if _, err := snapshotTogether(t.Context(), append(volumes, volumes[0])); err == nil {
		t.Error("a volume may be in a group twice")
	}
}

func snapshotTogether(ctx context.Context, volumes []*volume.Volume) (snapshots []nilfs.Checkpoint, _ error) {
	group, err := volume.BeginGroupSnapshot(ctx, volumes)
	if err != nil {
		return nil, err
	}
	defer group.Close()
	for i, pending := range group {
		err = errors.Join(err, pending.Commit())
		listed, listErr := volumes[i].Checkpoints(pending.No, 1)
		snapshots, err = append(snapshots, listed...), errors.Join(err, listErr)
	}
	return snapshots, err
}

func counter(t *testing.T, tg *volume.Volume, cp nilfs.Checkpoint) uint64 {
	if !cp.Snapshot {
		t.Errorf("checkpoint %d is not marked", cp.No)
	}
	past, err := tg.OpenPast(t.Context(), cp.No)
	must(t, err)
	defer past.Close()
	var data []byte
	must(t, past.Do(t.Context(), func(tree *nilfs.Tree) error {
		data, err = fs.ReadFile(tree.FS(), "counter")
		return err
	}))
	return binary.BigEndian.Uint64(data)
}

// changing changes before each of its first syncs, as if its pause had ended.
type changing struct {
	*nilfs.Volume
	changes int
}

func (r *changing) Sync() (nilfs.CheckpointNo, error) {
	if r.changes--; r.changes >= 0 {
		if _, err := r.Present().SetAttr(nilfs.RootIno, nilfs.AttrChange{}); err != nil {
			return 0, err
		}
	}
	return r.Volume.Sync()
}

func TestTogetherWaitsUntilNothingMoves(t *testing.T) {
	still, moving := open(t, newImage(t), true), open(t, newImage(t), true)
	r := &changing{Volume: moving.Control.(*nilfs.Volume), changes: 7}
	moving.Control = r
	group, err := volume.BeginGroupSnapshot(t.Context(), []*volume.Volume{still, moving})
	must(t, err)
	if r.changes >= 0 {
		t.Error("the checkpoints were chosen while one volume moved")
	}
	group.Close()
	if marked, err := still.Snapshots(0, 1); err != nil || len(marked) > 0 {
		t.Errorf("marked without a commit: %v, %v", marked, err)
	}
}
