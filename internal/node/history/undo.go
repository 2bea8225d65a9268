package history

import (
	"context"
	"fmt"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/undo"
)

// Undo puts files back into a mounted volume. It keeps the mount busy meanwhile,
// but holds no lock that a pod's start or end would wait for.
func (s *Service) Undo(ctx context.Context, key ids.Key, r undo.Request) (kubectlapi.Undone, error) {
	v, err := s.own(key)
	if err != nil {
		return kubectlapi.Undone{}, err
	}
	if v.Block {
		return kubectlapi.Undone{}, api.Invalidf("a block volume has no files to put back: use rollback or restore")
	}
	image := s.pool.Image(key)
	m, err := image.WritableMount()
	if err != nil {
		return kubectlapi.Undone{}, err
	}
	if m == nil {
		return kubectlapi.Undone{}, fmt.Errorf("the volume %w: start a pod that uses the claim, or use rollback", undo.ErrNotMounted)
	}
	opened, err := volume.OpenMount(m.Path, image)
	if err != nil {
		return kubectlapi.Undone{}, err
	}
	defer opened.Close()
	r.Credit = s.pool.View().Credit(key)
	return undo.Run(ctx, opened, m.Path, r)
}
