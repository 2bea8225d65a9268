package history

import (
	"slices"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

func TestLongTimelineKeepsItsEndsSnapshotsAndSum(t *testing.T) {
	list := make([]nilfs.Checkpoint, 150_000)
	for i := range list {
		list[i] = nilfs.Checkpoint{No: nilfs.CheckpointNo(i + 1), NewBlocks: 1, Snapshot: i == 7}
	}
	rows := condense(list, 1, nil)
	var sum int64
	for _, m := range rows {
		sum += m.Written
	}
	if len(rows) > maxRows+1 || sum != 150_000 || rows[0].Checkpoint != 1 || rows[len(rows)-1].Checkpoint != 150_000 ||
		!slices.ContainsFunc(rows, func(m kubectlapi.Moment) bool { return m.Snapshot }) {
		t.Errorf("%d rows with %d bytes, from %v to %v", len(rows), sum, rows[0], rows[len(rows)-1])
	}
}
