package driver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/nilfs-csi/nilfs-csi/internal/ident"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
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
	sizes := request.GetCapacityRange()
	v, err := c.creations.join(ctx, want.Name, func(ctx context.Context) (pool.Volume, error) {
		// Looking first lets a retry succeed after the source has been deleted.
		if v, err := c.pool.VolumeNamed(want.Name); !errors.Is(err, pool.ErrNotFound) {
			return v, err
		}
		return c.create(ctx, want, m, request)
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

func (c controller) create(ctx context.Context, v pool.Volume, m moment, request *csi.CreateVolumeRequest) (pool.Volume, error) {
	if !c.allowedHere(request) {
		return v, fmt.Errorf("%w: %s is outside the requisite topology", errNotHere, c.node)
	}
	if _, err := c.backend(v.Settings); err != nil {
		return v, fmt.Errorf("%w: %w", errNotHere, err)
	}
	source := request.GetVolumeContentSource()
	key, least, err := c.findSource(source)
	if err != nil {
		return v, err
	}
	if v.Size, err = chooseSize(request.GetCapacityRange(), least); err != nil {
		return v, err
	}
	v.Created = time.Now().UTC()
	switch {
	case source.GetSnapshot() != nil:
		return c.snapshots.Restore(ctx, v, key)
	case source.GetVolume() != nil:
		at, err := m.ready(ctx)
		if err != nil {
			return v, err
		}
		return c.snapshots.Clone(ctx, v, key, at)
	}
	return c.pool.Create(v, nil)
}

// findSource gives the key and size of a content source, if there is one.
func (c controller) findSource(source *csi.VolumeContentSource) (ident.Key, int64, error) {
	switch {
	case source.GetSnapshot() != nil:
		r, err := c.snapshot(source.GetSnapshot().GetSnapshotId())
		return r.Key, r.Size, err
	case source.GetVolume() != nil:
		v, err := c.volume(source.GetVolume().GetVolumeId())
		return v.Key, v.Size, err
	}
	return "", 0, nil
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

// creations runs one job for each volume name. A copy can take far longer than
// its caller waits, so the job goes on alone and a retry joins it.
type creations struct {
	start func(job func(context.Context))

	mu   sync.Mutex
	jobs map[string]*creation
}

type creation struct {
	done   chan struct{}
	volume pool.Volume
	err    error
}

func (c *creations) join(ctx context.Context, name string, create func(context.Context) (pool.Volume, error)) (pool.Volume, error) {
	job := c.job(name, create)
	select {
	case <-job.done:
		c.forget(name, job)
		return job.volume, job.err
	case <-ctx.Done():
		return pool.Volume{}, fmt.Errorf("volume %q is still being made: %w", name, ctx.Err())
	}
}

func (c *creations) job(name string, create func(context.Context) (pool.Volume, error)) *creation {
	c.mu.Lock()
	defer c.mu.Unlock()
	if job := c.jobs[name]; job != nil {
		return job
	}
	if c.jobs == nil {
		c.jobs = map[string]*creation{}
	}
	job := &creation{done: make(chan struct{})}
	c.jobs[name] = job
	c.start(func(ctx context.Context) {
		defer close(job.done)
		// A failure stays until a caller has seen it. Otherwise a slow one
		// would only ever show as time-outs.
		if job.volume, job.err = create(ctx); job.err == nil {
			c.forget(name, job)
		}
	})
	return job
}

func (c *creations) forget(name string, job *creation) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.jobs[name] == job {
		delete(c.jobs, name)
	}
}
