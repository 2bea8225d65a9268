package history_test

import (
	"bytes"
	"errors"
	"io"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/diff"
	"github.com/nilfs-csi/nilfs-csi/pkg/snapshotter"
)

func TestAReadOnlyRestoreShowsOneCheckpointAlone(t *testing.T) {
	f, ctx := newFixture(t), t.Context()
	r, err := f.snapshots.Create(ctx, "snapshot", f.key, snapshotter.Moment{})
	f.must(err)
	_, err = drivertest.WriteDated(string(f.pool.Image(f.key)), point(9).Time, "g", "later")
	f.must(err)
	v, err := f.snapshots.Share(ctx, pool.Volume{Name: "shown", Size: r.Size, Settings: pool.Settings{BlockSize: 4096}}, r.Key)
	f.must(errors.Join(err, f.snapshots.Delete(ctx, r.Key)))
	f.restart()
	f.key = v.Key

	if content, err := f.read(when.When{}, "g"); err != nil || content != "other" {
		t.Errorf("its present holds %q, %v", content, err)
	}
	if rows, err := f.Timeline(ctx, f.key); err != nil || len(rows) != 1 || rows[0].Checkpoint != r.Checkpoint {
		t.Errorf("its timeline is %v, %v", rows, err)
	}
	earlier := when.Checkpoint(3)
	_, resolve := f.Resolve(ctx, f.key, earlier)
	_, versions := f.Versions(ctx, f.key, "g")
	_, rollback := f.Rollback(ctx, f.key, earlier)
	_, forget := f.Forget(ctx, f.key, earlier)
	_, _, imported := f.Import(ctx, f.key, new(bytes.Buffer))
	for call, err := range map[string]error{
		"resolve": resolve, "versions": versions, "rollback": rollback, "forget": forget, "import": imported,
		"export": f.Export(ctx, f.key, earlier, "f", io.Discard),
		"diff":   f.Diff(ctx, f.key, earlier, when.When{}, func(diff.Entry) error { return nil }),
	} {
		if !errors.Is(err, pool.ErrShared) {
			t.Errorf("%s gave %v", call, err)
		}
	}

	// So a crash leaves it, between the two steps of a delete.
	f.must(f.pool.Delete(v.Key))
	f.restart()
	if refs := f.pool.Refs(r.Volume); len(refs) > 0 {
		t.Errorf("the source is still held by %v", refs)
	}
}
