package node

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/pkg/snapshotter"
)

// CreateRequest asks for a volume.
type CreateRequest struct {
	// Volume is the record to make, less its size.
	Volume pool.Volume
	Sizes  SizeRange
	// FromSnapshot says that Volume.Source is the ID of a snapshot, and not of a volume.
	FromSnapshot bool
	// SourceNode is where the source is, if the controller has said so.
	SourceNode *cluster.Member
	Moment     when.Request
	// ReadOnly says that the volume will never be written to.
	ReadOnly bool
	// AllowedHere says that this node is within the requisite topology.
	AllowedHere bool
	// Archive, if set, has the files, whatever Volume.Source is.
	Archive *nodeapi.RestoreArchiveRequest
}

func (n *Node) findOrCreate(ctx context.Context, r CreateRequest) (pool.Volume, error) {
	want := r.Volume
	if err := n.checkCluster(want.Settings); err != nil {
		return want, err
	}
	v, err := n.creations.join(ctx, want.Name, func(ctx context.Context) (pool.Volume, error) {
		// Looking first lets a retry succeed after the source has been deleted.
		if v, err := n.Pool.VolumeNamed(want.Name); !errors.Is(err, pool.ErrNotFound) {
			return v, err
		}
		defer n.markPool()
		return n.create(ctx, r)
	})
	switch {
	case err != nil:
		return v, err
	case v.Size < r.Sizes.Required || r.Sizes.Limit > 0 && v.Size > r.Sizes.Limit:
		return v, fmt.Errorf("volume %q %w with %s", v.Name, api.ErrConflict, display.Exact(v.Size))
	case v.Settings != want.Settings:
		return v, fmt.Errorf("volume %q %w with other parameters", v.Name, api.ErrConflict)
	case v.Block != want.Block:
		return v, fmt.Errorf("volume %q %w with volumeMode %s", v.Name, api.ErrConflict, volumeMode(v.Block))
	case v.Inline != "" || v.Shared() && !r.ReadOnly:
		return v, fmt.Errorf("volume %q %w for another kind of access", v.Name, api.ErrConflict)
	case v.Source != want.Source:
		return v, fmt.Errorf("volume %q %w with another source", v.Name, api.ErrConflict)
	// The retry for a deleted claim no longer says that it came from an archive.
	case (v.Source != "" || r.Archive != nil) && !r.Moment.Matches(v.At):
		return v, fmt.Errorf("volume %q %w from another moment", v.Name, api.ErrConflict)
	case !r.AllowedHere:
		return v, fmt.Errorf("volume %q %w on node %s, outside the requisite topology", v.Name, api.ErrConflict, n.Key)
	}
	return v, nil
}

func (n *Node) create(ctx context.Context, r CreateRequest) (pool.Volume, error) {
	v := r.Volume
	if v.Settings.Pool != n.PoolName { // the one that Create found has been deleted since
		return v, fmt.Errorf("volume %q %w in %s", v.Name, api.ErrConflict, n.poolTitle())
	}
	if !r.AllowedHere {
		return v, fmt.Errorf("%w: %s is outside the requisite topology", api.ErrNotHere, n.Key)
	}
	if err := n.CanServe(v.Settings, v.Block); err != nil {
		return v, fmt.Errorf("%w: %v", api.ErrNotHere, err) //nolint:errorlint // whatever the cause, another node may do
	}
	v.At, v.Created, v.ReadOnly = r.Moment.Text, time.Now().UTC(), r.ReadOnly
	if r.Archive != nil {
		return n.restoreArchive(ctx, v, r.Sizes, r.Archive)
	}
	if from := r.SourceNode; from != nil && from.Node != n.Key && n.pools.puller != nil {
		return n.pull(ctx, v, r.Moment, r.Sizes, *from)
	}
	if v.Source != "" && isSnapshot(v.Source) == r.FromSnapshot {
		switch other, err := n.pools.sourceHolder(v.Source, v.Name); {
		case err != nil:
			return v, err
		case other != n:
			return n.receive(ctx, v, r.Moment, r.Sizes, n.pools)
		}
	}
	source, described, err := n.findSource(v.Source, r.FromSnapshot)
	if err != nil {
		return v, err
	}
	if v.Size, err = chooseSize(r.Sizes, v.Block, described); err != nil {
		return v, err
	}
	if v.Source == "" {
		return n.Pool.Create(v, nil)
	}
	if r.FromSnapshot && r.ReadOnly && mount.HasFUSE() {
		return n.Snapshots.Share(ctx, v, source.Snapshot)
	}
	if source.At, err = AwaitMoment(ctx, r.Moment); err != nil {
		return v, err
	}
	return n.Snapshots.Copy(ctx, v, source)
}

// AwaitMoment gives a request in the snapshotter's terms, once it can be met.
func AwaitMoment(ctx context.Context, r when.Request) (snapshotter.Moment, error) {
	if !r.Past {
		return snapshotter.Moment{}, nil
	}
	return snapshotter.Moment{At: r.Text, Find: r.Resolve}, r.Wait(ctx)
}

// findSource gives a content source on this node, and describes it. For an empty ID there is none.
func (n *Node) findSource(id string, snapshot bool) (snapshotter.Source, *nodeapi.Source, error) {
	switch {
	case snapshot:
		r, err := n.Snapshot(id)
		if err != nil {
			return snapshotter.Source{}, nil, err
		}
		described, err := n.describe(r)
		return snapshotter.Source{Snapshot: r.Key}, described, err
	case id != "":
		v, err := n.Volume(id)
		return snapshotter.Source{Volume: v.Key}, &nodeapi.Source{SizeBytes: v.Size, Block: v.Block}, err
	}
	return snapshotter.Source{}, nil, nil
}

func (n *Node) describe(r pool.Ref) (*nodeapi.Source, error) {
	v, err := n.Pool.Stored(r.Volume)
	return &nodeapi.Source{SizeBytes: r.Size, Block: v.Block}, err
}

// hasVolume reports whether this pool has a volume of that name, even a damaged one,
// or is making one. A job ends only after its volume is in the pool, hence the order.
func (n *Node) hasVolume(name string) bool {
	n.creations.mu.Lock()
	making := n.creations.jobs[name] != nil
	n.creations.mu.Unlock()
	_, err := n.Pool.VolumeNamed(name)
	return making || !errors.Is(err, pool.ErrNotFound)
}

// Modify changes the settings of a volume.
func (n *Node) Modify(ctx context.Context, id string, change func(pool.Volume) (pool.Settings, error)) error {
	return n.withVolume(ctx, id, func(v pool.Volume) error {
		settings, err := change(v)
		if err != nil || settings == v.Settings {
			return err
		}
		if settings.PastDir && !mount.HasFUSE() {
			return api.Invalidf("parameter pastDir needs FUSE, and this node has no /dev/fuse")
		}
		if err := n.checkCluster(settings); err != nil {
			return err
		}
		return n.Pool.SetSettings(v.Key, settings)
	})
}
