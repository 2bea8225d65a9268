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
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/pkg/snapshotter"
)

const (
	defaultSize = 1 << 30
	sectorSize  = 512
)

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
	case v.Block != want.Block:
		return nil, fmt.Errorf("volume %q %w with volumeMode %s", v.Name, errConflict, volumeMode(v.Block))
	case v.Inline != "" || v.Shared() && !onlyManyReaders(request):
		return nil, fmt.Errorf("volume %q %w for another kind of access", v.Name, errConflict)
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
	accesses, err := c.parseAccesses(request.GetVolumeCapabilities())
	if err := cmp.Or(checkName(v.Name), err); err != nil {
		return v, err
	}
	v.Block = accesses[0].block
	if err := checkRange(request.GetCapacityRange()); err != nil {
		return v, err
	}
	if source := request.GetVolumeContentSource(); source != nil {
		if v.Source = cmp.Or(source.GetSnapshot().GetSnapshotId(), source.GetVolume().GetVolumeId()); v.Source == "" {
			return v, missing("the ID in volume_content_source")
		}
	} else if onlyManyReaders(request) {
		return v, invalidf("a volume that is only ReadOnlyMany (MULTI_NODE_READER_ONLY) would stay empty: give it a dataSource")
	}
	v.Settings, err = parseSettings(withoutMoment(given), request.GetMutableParameters(), v.Block)
	return v, err
}

func onlyManyReaders(request *csi.CreateVolumeRequest) bool {
	return !slices.ContainsFunc(request.GetVolumeCapabilities(), func(c *csi.VolumeCapability) bool {
		return c.GetAccessMode().GetMode() != csi.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY
	})
}

func (c controller) allowedHere(request *csi.CreateVolumeRequest) bool {
	requisite := request.GetAccessibilityRequirements().GetRequisite()
	return len(requisite) == 0 || slices.ContainsFunc(requisite, c.within)
}

func (c controller) create(ctx context.Context, v pool.Volume, m moment, request *csi.CreateVolumeRequest, elsewhere *cluster.Member) (pool.Volume, error) {
	if !c.allowedHere(request) {
		return v, fmt.Errorf("%w: %s is outside the requisite topology", errNotHere, c.node)
	}
	if err := c.canServe(v.Settings, v.Block); err != nil {
		return v, fmt.Errorf("%w: %w", errNotHere, err)
	}
	v.Created = time.Now().UTC()
	if elsewhere != nil {
		return c.pull(ctx, v, m, request.GetCapacityRange(), *elsewhere)
	}
	source, of, err := c.findSource(v.Source, request.GetVolumeContentSource().GetSnapshot() != nil)
	if err != nil {
		return v, err
	}
	if v.Size, err = chooseSize(request.GetCapacityRange(), v.Block, of); err != nil {
		return v, err
	}
	if v.Source == "" {
		return c.pool.Create(v, nil)
	}
	if source.Snapshot != "" && onlyManyReaders(request) && mount.HasFUSE() {
		return c.snapshots.Share(ctx, v, source.Snapshot)
	}
	if source.At, err = m.ready(ctx); err != nil {
		return v, err
	}
	return c.snapshots.Copy(ctx, v, source)
}

// shape is what a copy must have in common with its source. It is zero for no source.
type shape struct {
	Size  int64 `json:"size"`
	Block bool  `json:"block,omitempty"`
}

func (d *driver) shapeOf(r pool.Ref) (shape, error) {
	v, err := d.pool.Stored(r.Volume)
	return shape{r.Size, v.Block}, err
}

// findSource gives a content source on this node, if there is one.
func (d *driver) findSource(id string, snapshot bool) (snapshotter.Source, shape, error) {
	switch {
	case snapshot:
		r, err := d.snapshot(id)
		if err != nil {
			return snapshotter.Source{}, shape{}, err
		}
		of, err := d.shapeOf(r)
		return snapshotter.Source{Snapshot: r.Key}, of, err
	case id != "":
		v, err := d.volume(id)
		return snapshotter.Source{Volume: v.Key}, shape{v.Size, v.Block}, err
	}
	return snapshotter.Source{}, shape{}, nil
}

func chooseSize(sizes *csi.CapacityRange, block bool, source shape) (int64, error) {
	if source.Size > 0 && source.Block != block {
		return 0, invalidf("the source has volumeMode %s, which cannot be restored or cloned as %s", volumeMode(source.Block), volumeMode(block))
	}
	size, limit := sizes.GetRequiredBytes(), cmp.Or(sizes.GetLimitBytes(), pool.MaxSize)
	if err := checkSize(size); err != nil {
		return 0, err
	}
	if size == 0 {
		if size = min(cmp.Or(source.Size, defaultSize), limit); block {
			size = max(size-size%sectorSize, sectorSize)
		}
	}
	switch size = wholeSectors(size, block); {
	case size < source.Size:
		return 0, fmt.Errorf("%w: %d bytes is less than the source's %d", errRange, size, source.Size)
	case size > limit:
		return 0, fmt.Errorf("%w: a block volume has whole sectors, and %d bytes is more than the limit", errRange, size)
	}
	return size, nil
}

func wholeSectors(size int64, block bool) int64 {
	if !block {
		return size
	}
	return (size + sectorSize - 1) / sectorSize * sectorSize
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
