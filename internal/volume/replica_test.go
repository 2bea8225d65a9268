package volume_test

import (
	"errors"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

func TestNoTwoEpochsShareCheckpointNumbers(t *testing.T) {
	var last nilfs.CheckpointNo
	// Each replica has seen nothing of the epoch before its own.
	for epoch := ids.Epoch(1); epoch <= 3; epoch++ {
		v, err := volume.Image(newImage(t)).OpenReplica()
		testenv.Must(t, err)
		testenv.Must(t, v.Diverge(t.Context(), epoch))
		stat, err := v.CheckpointStat()
		testenv.Must(t, errors.Join(err, v.Close()))
		if stat.Newest < last+1e9 {
			t.Errorf("epoch %d begins at %d, and the last one at %d", epoch, stat.Newest, last)
		}
		last = stat.Newest
	}
}
