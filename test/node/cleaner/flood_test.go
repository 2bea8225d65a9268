package cleaner

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const flood = 150_000

// unflushed makes a flood of checkpoints affordable.
type unflushed struct{ *nilfs.Image }

func (unflushed) Flush() error { return nil }

// counting counts the checkpoints that are listed, as a measure of work.
type counting struct {
	nilfs.Control
	listed int
}

func (c *counting) Checkpoints(from nilfs.CheckpointNo, limit int) ([]nilfs.Checkpoint, error) {
	list, err := c.Control.Checkpoints(from, limit)
	c.listed += len(list)
	return list, err
}

// TestManyCheckpoints has an fsync loop run for five minutes with no cleaner.
func TestManyCheckpoints(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "image")
	must(t, errors.Join(os.WriteFile(path, nil, 0o600), os.Truncate(path, 4<<30)))
	image, err := nilfs.OpenImage(path, nilfs.ReadWrite)
	must(t, err)
	must(t, nilfs.Format(image, nilfs.FormatOptions{BlockSize: 1024}))
	now := time.Now()
	v, err := nilfs.Open(unflushed{image}, nilfs.Options{Manual: true, Now: func() time.Time { return now }})
	must(t, err)
	f, err := v.Present().Create(nilfs.RootIno, "f", nilfs.NewFile{Mode: ondisk.ModeRegular})
	must(t, err)
	for range flood {
		_, err := v.Present().SetAttr(f.Ino, nilfs.AttrChange{})
		must(t, errors.Join(err, v.Present().Fsync(f.Ino, false)))
		now = now.Add(2 * time.Millisecond)
	}

	c := &counting{Control: v}
	w, err := when.Parse("100s", nil)
	must(t, err)
	cp, err := w.Nearest(c, now)
	if must(t, err); cp.No < flood-51_000 || cp.No > flood-49_000 || c.listed > 2*flood {
		t.Errorf("100 seconds ago is checkpoint %d, found by listing %d", cp.No, c.listed)
	}

	cleaner := gc.Cleaner{Config: gc.Config{History: time.Hour}}
	pass := func() {
		c.listed = 0
		_, err := cleaner.Pass(gc.Volume{Control: c, Device: image}, now.Add(time.Minute), gc.Goal{})
		must(t, err)
	}
	// A pass deletes only as many as fit into its share of the reserve: here, most.
	for i, limit := range []int{2 * flood, flood / 4, 200} {
		if pass(); c.listed > limit {
			t.Errorf("pass %d listed %d checkpoints", i+1, c.listed)
		}
	}
	must(t, errors.Join(v.Close(), image.Close()))
}
