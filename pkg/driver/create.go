package driver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/pkg/snapshotter"
)

const defaultSize = 1 << 30

func (c controller) CreateVolume(ctx context.Context, request *csi.CreateVolumeRequest) (*csi.CreateVolumeResponse, error) {
	want, err := c.parseCreate(request)
	if err != nil {
		return nil, err
	}
	m, err := momentOf(ctx, request.GetParameters())
	if err != nil {
		return nil, err
	}
	if m.past && request.GetVolumeContentSource().GetVolume() == nil {
		return nil, invalidf("parameter %s is only for a snapshot, or a clone of a volume", atParameter)
	}
	want.At = m.text
	sizes, elsewhere := request.GetCapacityRange(), c.sourceElsewhere(ctx, request)
	v, err := c.creations.join(ctx, want.Name, func(ctx context.Context) (pool.Volume, error) {
		// Looking first lets a retry succeed after the source has been deleted.
		if v, err := c.pool.VolumeNamed(want.Name); !errors.Is(err, pool.ErrNotFound) {
			return v, err
		}
		return c.create(ctx, want, m, request, elsewhere)
	})
	switch {
	case err != nil:
		return nil, err
	case v.Size < sizes.GetRequiredBytes() || sizes.GetLimitBytes() > 0 && v.Size > sizes.GetLimitBytes():
		return nil, fmt.Errorf("volume %q %w with %d bytes", v.Name, errConflict, v.Size)
	case v.Settings != want.Settings:
		return nil, fmt.Errorf("volume %q %w with other parameters", v.Name, errConflict)
	case v.Source != want.Source:
		return nil, fmt.Errorf("volume %q %w with another source", v.Name, errConflict)
	case !m.matches(v.At):
		return nil, fmt.Errorf("volume %q %w from another moment", v.Name, errConflict)
	case !c.allowedHere(request):
		return nil, fmt.Errorf("volume %q %w on node %s, outside the requisite topology", v.Name, errConflict, c.node)
	}
	return &csi.CreateVolumeResponse{Volume: c.csiVolume(v)}, nil
}

// parseCreate gives the record that a request asks for, less its size.
func (c controller) parseCreate(request *csi.CreateVolumeRequest) (v pool.Volume, err error) {
	given := request.GetParameters()
	v.Name = request.GetName()
	v.Claim = pool.Claim{Namespace: given[claimNamespaceKey], Name: given[claimNameKey]}
	if err := cmp.Or(checkName(v.Name), c.checkCapabilities(request.GetVolumeCapabilities())); err != nil {
		return v, err
	}
	if len(request.GetMutableParameters()) > 0 {
		return v, fmt.Errorf("mutable parameters are %w", errUnsupported)
	}
	if err := checkRange(request.GetCapacityRange()); err != nil {
		return v, err
	}
	if source := request.GetVolumeContentSource(); source != nil {
		if v.Source = cmp.Or(source.GetSnapshot().GetSnapshotId(), source.GetVolume().GetVolumeId()); v.Source == "" {
			return v, missing("the ID in volume_content_source")
		}
	}
	v.Settings, err = parseSettings(withoutMoment(given))
	return v, err
}

func (c controller) allowedHere(request *csi.CreateVolumeRequest) bool {
	requisite := request.GetAccessibilityRequirements().GetRequisite()
	return len(requisite) == 0 || slices.ContainsFunc(requisite, c.within)
}

func (c controller) create(ctx context.Context, v pool.Volume, m moment, request *csi.CreateVolumeRequest, elsewhere *cluster.Member) (pool.Volume, error) {
	if !c.allowedHere(request) {
		return v, fmt.Errorf("%w: %s is outside the requisite topology", errNotHere, c.node)
	}
	if _, err := c.backend(v.Settings); err != nil {
		return v, fmt.Errorf("%w: %w", errNotHere, err)
	}
	v.Created = time.Now().UTC()
	if elsewhere != nil {
		return c.pull(ctx, v, m, request.GetCapacityRange(), *elsewhere)
	}
	source, least, err := c.findSource(v.Source, request.GetVolumeContentSource().GetSnapshot() != nil)
	if err != nil {
		return v, err
	}
	if v.Size, err = chooseSize(request.GetCapacityRange(), least); err != nil {
		return v, err
	}
	if v.Source == "" {
		return c.pool.Create(v, nil)
	}
	if source.At, err = m.ready(ctx); err != nil {
		return v, err
	}
	return c.snapshots.Copy(ctx, v, source)
}

// findSource gives a content source on this node and its size, if there is one.
func (d *driver) findSource(id string, snapshot bool) (snapshotter.Source, int64, error) {
	switch {
	case snapshot:
		r, err := controller{driver: d}.snapshot(id)
		return snapshotter.Source{Snapshot: r.Key}, r.Size, err
	case id != "":
		v, err := d.volume(id)
		return snapshotter.Source{Volume: v.Key}, v.Size, err
	}
	return snapshotter.Source{}, 0, nil
}

func chooseSize(sizes *csi.CapacityRange, sourceSize int64) (int64, error) {
	size := sizes.GetRequiredBytes()
	if size == 0 {
		size = min(cmp.Or(sourceSize, defaultSize), cmp.Or(sizes.GetLimitBytes(), pool.MaxSize))
	}
	if size < sourceSize {
		return 0, fmt.Errorf("%w: %d bytes is less than the source's %d", errRange, size, sourceSize)
	}
	return size, checkSize(size)
}

func checkRange(sizes *csi.CapacityRange) error {
	required, limit := sizes.GetRequiredBytes(), sizes.GetLimitBytes()
	if required < 0 || limit < 0 || limit > 0 && limit < required {
		return invalidf("capacity_range from %d to %d bytes is negative or empty", required, limit)
	}
	return nil
}

func checkSize(size int64) error {
	if size > pool.MaxSize {
		return fmt.Errorf("%w: %d bytes is more than the largest volume, %d", errRange, size, int64(pool.MaxSize))
	}
	return nil
}
