package node

import (
	"context"
	"errors"
	"fmt"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/node/archiver"
	"github.com/nilfs-csi/nilfs-csi/internal/node/history"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/replication"
	"github.com/nilfs-csi/nilfs-csi/internal/replication/archive"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/snapshotter"
)

// EnableArchives has volumes archived from Start until ctx ends, with what ServeGrants gets. Unless it is 0, bytesPerSecond limits them together.
func (p *Pools) EnableArchives(ctx context.Context, bytesPerSecond int64) {
	rate := replication.NewRate(bytesPerSecond)
	p.Prepare(func(n *Node) {
		n.archiver = archiver.New(n.Pool, n.Key, rate)
		n.background.Go(func() { n.archiver.Run(ctx) })
	})
}

// ServeGrants asks one controller for the archives' keys and credentials, for as long as it answers.
func (p *Pools) ServeGrants(ctx context.Context, ask nodeapi.Granter) error {
	return archiver.Serve(ctx, ask, func(yield func(*archiver.Archiver) bool) {
		for _, n := range p.All() {
			if !yield(n.archiver) {
				return
			}
		}
	})
}

// checkCluster refuses the settings that need what this driver lacks.
func (n *Node) checkCluster(s pool.Settings) error {
	if (s.Standby || s.MoveOnDrain) && n.pools.moves == nil {
		return api.Invalidf("the parameters standby and onDrain need a cluster")
	}
	if s.Archive != "" && n.archiver == nil {
		return api.Invalidf("parameter archive needs a cluster's controller: without one, run nilfs-csi archive push --watch")
	}
	return nil
}

// restoreArchive creates v from an archived moment.
func (n *Node) restoreArchive(ctx context.Context, v pool.Volume, sizes SizeRange, r *nodeapi.RestoreArchiveRequest) (pool.Volume, error) {
	if err := n.pools.puller.slots.Acquire(ctx, 1); err != nil {
		return v, err
	}
	defer n.pools.puller.slots.Release(1)
	a, err := n.archiver.Open(ctx, r.GetStore(), r.GetArchive())
	if err != nil {
		return v, fmt.Errorf("the archive is %w: %v", api.ErrUnavailable, err) //nolint:errorlint // the controller has just read it
	}
	if v.Size, err = chooseSize(sizes, v.Block, &nodeapi.Source{SizeBytes: a.Claim().Size, Block: a.Claim().Block}); err != nil {
		return v, err
	}
	v, err = n.Pool.Create(v, func(_ ids.Key, image volume.Image) error {
		err := image.Fill(ctx, func(b *volume.Assembly) error {
			return a.Apply(ctx, nilfs.CheckpointNo(r.GetCheckpoint()), b, n.pools.puller.rate.Meter(ctx))
		})
		switch {
		case errors.Is(err, archive.ErrDamaged), errors.Is(err, archive.ErrNewer):
			return api.Invalidf("%w", err)
		case volume.OutOfRoom(err):
			return snapshotter.ErrTooSmall
		case errors.Is(err, archive.ErrStore):
			// A stream that breaks off looks damaged, which would end the retries.
			return fmt.Errorf("the archive is %w: %v", api.ErrUnavailable, err) //nolint:errorlint // as above
		}
		return err
	})
	if err == nil {
		n.objects.Inform(cluster.Notice{Namespace: v.Claim.Namespace, Name: v.Claim.Name, UID: r.GetClaimUid(), Reason: "RestoredFromArchive", Message: r.GetNotice()})
	}
	return v, err
}

// finishArchive sees to it that the archive of a volume that can be deleted has its last state.
func (n *Node) finishArchive(ctx context.Context, id string) error {
	v, err := n.Volume(id)
	if _, archived := n.archiver.Status(v); err != nil || !archived {
		return nil //nolint:nilerr // the deletion deals with it
	}
	err = n.withVolume(ctx, id, func(v pool.Volume) error {
		if err := n.checkIdle(ctx, v); err != nil {
			return err
		}
		if err := n.recoverImage(ctx, v.Key); err != nil {
			klog.ErrorS(err, "The archive may lack what was written just before a crash", "volume", v.Key)
		}
		return nil
	})
	if Absent(err) {
		return nil
	} else if err != nil {
		return err
	}
	return n.archiver.Finish(ctx, v)
}

// recoverImage makes a checkpoint of what a crash has left in no checkpoint, as the next mount would.
func (n *Node) recoverImage(ctx context.Context, key ids.Key) error {
	if err := n.Pool.Image(key).CheckRecent(); err != nil {
		return err
	}
	opened, err := n.Pool.OpenVolume(ctx, key)
	if err != nil {
		return err
	}
	return opened.Close()
}

func archiveTrouble(s archiver.Status) Trouble {
	message := fmt.Sprintf("The archive in %s lacks all that was written since %s.", s.Store, s.Current.Format(time.RFC3339))
	if s.Current.IsZero() {
		message = fmt.Sprintf("The archive in %s has no whole copy of the volume yet.", s.Store)
	}
	if s.Failure == nil {
		return Trouble{Reason: "ArchiveBehind", Message: message + " A large transfer is under way, or the store is slow."}
	}
	return Trouble{Reason: "ArchiveBehind", extent: 1, Message: message + " " + sentence(errors.New(display.Plain(s.Failure.Error())))}
}

func (n *Node) archiveStatus(key ids.Key) *kubectlapi.ArchiveStatus {
	v, _ := n.Pool.Volume(key) // the zero one has no archive
	s, archived := n.archiver.Status(v)
	if !archived {
		return nil
	}
	status := &kubectlapi.ArchiveStatus{Store: s.Store, Current: s.Current, Lag: int64(s.Lag.Round(time.Second) / time.Second)}
	if s.Behind || s.Failure != nil {
		status.Trouble = archiveTrouble(s).Message
	}
	return status
}

var forgetOutcomes = map[archiver.Outcome]kubectlapi.ArchiveForgetting{
	archiver.Erased: kubectlapi.ArchiveErased, archiver.Hidden: kubectlapi.ArchiveHidden,
	archiver.Pending: kubectlapi.ArchivePending, archiver.Unreached: kubectlapi.ArchiveUnreached,
}

// forget forgets in a volume and in its archive.
func (n *Node) forget(ctx context.Context, past *history.Service, key ids.Key, before when.When) (result kubectlapi.Forgotten, _ error) {
	v, err := n.Pool.Volume(key)
	if err != nil {
		return result, err
	}
	moment, timed := before.Moment(time.Now())
	outcome, err := n.archiver.Forget(ctx, v, func() (_ replication.Forgotten, err error) {
		result, err = past.Forget(ctx, key, before)
		// The archive has moments that the volume has not, so the volume's oldest state may be far on either side.
		switch {
		case before.Number() != 0:
			return replication.Forgotten{Checkpoint: before.Number()}, err
		case !timed || before.IsPresent():
			return replication.Forgotten{Checkpoint: result.Oldest.Checkpoint}, err
		case result.Oldest.Time.Add(time.Second).After(moment):
			return replication.Forgotten{Time: moment}, err
		}
		return replication.Forgotten{Checkpoint: result.Oldest.Checkpoint, Time: moment}, err
	})
	result.Archive = forgetOutcomes[outcome]
	return result, err
}

// suggestArchive adds to the refusal of a moment that only a restore looks into the archive.
func (n *Node) suggestArchive(key ids.Key, err error) error {
	if v, _ := n.Pool.Volume(key); v.Settings.Archive == "" || !errors.Is(err, when.ErrOutOfRange) {
		return err
	}
	return fmt.Errorf("%w; the archive may have more, which kubectl nilfs archives lists and restore reaches", err)
}
