package snapshotter_test

import (
	"context"
	"errors"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/snapshotter"
)

func TestCancelledCopyHoldsNothing(t *testing.T) {
	p, err := pool.Open(t.TempDir())
	testenv.Must(t, err)
	defer p.Close()
	record := pool.Volume{Name: "source", Size: 1 << 20, Settings: pool.Settings{BlockSize: 4096, Thin: true}}
	source, err := p.Create(record, nil)
	testenv.Must(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	first := snapshotter.Moment{At: "cp:1", Find: func(nilfs.Control) (nilfs.Checkpoint, error) {
		cancel()
		return nilfs.Checkpoint{No: 1}, nil
	}}
	record.Name = "copy"
	if _, err := snapshotter.New(p).Copy(ctx, record, snapshotter.Source{Volume: source.Key, At: first}); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
	if refs, marks := p.AllRefs(), p.LooseMarks(source.Key); len(refs)+len(marks) > 0 {
		t.Errorf("it has left the references %v and the marks %v", refs, marks)
	}
}
