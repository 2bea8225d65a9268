package snapshotter

import (
	"context"
	"io"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/stream"
)

// resumeWindow is how long a source is kept for a copy on another node that was
// interrupted. The provisioner tries again within five minutes.
const resumeWindow = 15 * time.Minute

// remoteCopy is the reference of such a copy.
type remoteCopy struct {
	ref    pool.Ref
	expiry *time.Timer
}

func remoteCopyKey(borrower string) ids.Key { return ids.KeyOf(ids.Volume, "loan:"+borrower, 0) }

// Lent gives what is kept for the volume of that name on another node.
func (s *Snapshotter) Lent(borrower string) (pool.Ref, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if l := s.remoteCopies[remoteCopyKey(borrower)]; l != nil {
		return l.ref, true
	}
	return pool.Ref{}, false
}

// Lend writes a source as a stream, for the volume of the given name on another
// node. Until that has gone through once, a retry gets the same checkpoint, even
// after a restart and after the source has been deleted.
func (s *Snapshotter) Lend(ctx context.Context, w io.Writer, borrower string, find func() (Source, error)) error {
	key := remoteCopyKey(borrower)
	unlock, err := s.snapshots.Lock(ctx, key)
	if err != nil {
		return err
	}
	defer unlock()
	r, resumed := s.resume(key)
	if !resumed {
		source, err := find()
		if err != nil {
			return err
		}
		if r, err = s.addSourceRef(ctx, pool.Ref{Kind: pool.Copy, Key: key, Borrower: borrower}, source); err != nil {
			return err
		}
	}
	s.suspend(r)
	if err := s.send(ctx, w, r, stream.Source{}); err != nil {
		s.suspend(r)
		return err
	}
	s.resume(key)
	return s.release(ctx, r)
}

// suspend keeps r for resumeWindow from now, or for as long as it is being sent.
func (s *Snapshotter) suspend(r pool.Ref) {
	s.resume(r.Key)
	s.mu.Lock()
	defer s.mu.Unlock()
	l := &remoteCopy{ref: r}
	l.expiry = time.AfterFunc(resumeWindow, func() { s.expire(l) })
	s.remoteCopies[r.Key] = l
}

// resume takes a reference out of those that wait for a retry.
func (s *Snapshotter) resume(key ids.Key) (pool.Ref, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	l := s.remoteCopies[key]
	if l == nil {
		return pool.Ref{}, false
	}
	l.expiry.Stop()
	delete(s.remoteCopies, key)
	return l.ref, true
}

func (s *Snapshotter) expire(l *remoteCopy) {
	ctx := context.Background()
	unlock, err := s.snapshots.Lock(ctx, l.ref.Key)
	if err != nil {
		return
	}
	defer unlock()
	s.mu.Lock()
	current := s.remoteCopies[l.ref.Key] == l
	s.mu.Unlock()
	if !current {
		return
	}
	s.resume(l.ref.Key)
	if err := s.release(ctx, l.ref); err != nil {
		klog.ErrorS(err, "Cannot release the source of an abandoned copy", "volume", l.ref.Volume)
	}
}
