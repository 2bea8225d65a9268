// Package snapshotter keeps CSI snapshots as NILFS2 checkpoints, and makes
// volumes from them.
//
// A snapshot is a reference in the pool to a checkpoint that is marked as a
// snapshot. The mark is made before the reference and removed after it, and
// the pool notes each mark that is between the two. So a crash never leaves a
// reference without its mark, and Recover finds every mark without a reference.
//
// A program that works on a pool while no driver is running starts with Open. It
// can create and delete snapshots and groups, and ask for Changes. The methods
// that make volumes take records that only the driver can build.
//
// All methods are safe for concurrent use, and take the volume's lock
// themselves unless they say otherwise.
package snapshotter

import (
	"context"
	"errors"
	"sync"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/keylock"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Snapshotter serves the volumes of one pool.
type Snapshotter struct {
	pool     *pool.Pool
	ownsPool bool
	// snapshots is locked before any volume, and for a group before its members.
	snapshots keylock.Set[ids.Key]

	mu           sync.Mutex
	remoteCopies map[ids.Key]*remoteCopy
}

// Key names a volume, a snapshot or a group within one pool.
type Key = ids.Key

// VolumeKey gives the key in a volume's ID, which is the volumeHandle of its PersistentVolume.
func VolumeKey(id string) (Key, error) {
	parsed, err := ids.Parse(ids.Volume, id)
	return parsed.Key, err
}

// Open takes over the pool in a directory until Close. It fails while a driver is using that pool.
func Open(dir string) (*Snapshotter, error) {
	p, err := pool.Open(dir)
	if err != nil {
		return nil, err
	}
	s := New(p)
	s.ownsPool = true
	return s, nil
}

// Close gives up the pool, if Open took it. No call may be under way.
func (s *Snapshotter) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.remoteCopies {
		c.expiry.Stop()
	}
	clear(s.remoteCopies)
	if !s.ownsPool {
		return nil
	}
	return s.pool.Close()
}

// New takes over the references in a pool that has just been opened. It lets
// go of those of copies, which did not survive the process that ran them,
// unless another node may come back for them, and of those whose group or
// read-only restore was not finished, or is deleted.
func New(p *pool.Pool) *Snapshotter {
	s := &Snapshotter{pool: p, remoteCopies: map[ids.Key]*remoteCopy{}}
	for _, r := range p.AllRefs() {
		if r.Borrower != "" {
			s.suspend(r)
		} else if s.abandoned(r) {
			if err := p.DropRef(r); err != nil {
				klog.ErrorS(err, "Cannot release what an interrupted call held", "volume", r.Volume)
			}
		}
	}
	return s
}

func (s *Snapshotter) abandoned(r pool.Ref) bool {
	if r.Kind == pool.Reader {
		_, err := s.pool.Volume(r.Key)
		return errors.Is(err, pool.ErrNotFound)
	}
	return r.Kind == pool.Copy || r.Group != "" && !s.grouped(r)
}

// Moment picks a state of a volume. The zero Moment is the present.
type Moment struct {
	// At is recorded, so that a retry can be told from another request.
	At string
	// Find gives the checkpoint. It runs after a sync, with the cleaner kept out.
	Find func(nilfs.Control) (nilfs.Checkpoint, error)
}

// Create snapshots a volume at some moment, durably. If a snapshot of that name
// exists it is returned instead, whichever volume it is of.
func (s *Snapshotter) Create(ctx context.Context, name string, volume ids.Key, at Moment) (pool.Ref, error) {
	key := ids.KeyOf(ids.Snapshot, name, 0)
	unlock, err := s.snapshots.Lock(ctx, key)
	if err != nil {
		return pool.Ref{}, err
	}
	defer unlock()
	if r, err := s.pool.Snapshot(key); !errors.Is(err, pool.ErrNotFound) {
		return r, err
	}
	return s.addRef(ctx, pool.Ref{Kind: pool.Snapshot, Key: key, Volume: volume, Name: name}, at)
}

// Delete removes a snapshot, if it exists. A group ends with its last member.
func (s *Snapshotter) Delete(ctx context.Context, key ids.Key) error {
	unlock, err := s.snapshots.Lock(ctx, key)
	if err != nil {
		return err
	}
	defer unlock()
	r, err := s.pool.Snapshot(key)
	if errors.Is(err, pool.ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	// Before, so that a crash leaves no empty group, and after, for members that go side by side.
	if err := s.dropGroupOf(r, 1); err != nil {
		return err
	}
	if err := s.release(ctx, r); err != nil {
		return err
	}
	return s.dropGroupOf(r, 0)
}
