package node

import (
	"context"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/stream"
)

// archiveCopy makes a copy from a volume's archive, for a failover that has no standby to take.
type archiveCopy struct {
	stop context.CancelFunc
	// These need the mutex of moves.
	done    bool
	failure error
}

// copyArchive starts that unless it is under way, and says how it is going.
func (p *Pools) copyArchive(id ids.ID, r *nodeapi.PlaceRequest) (done bool, failure error) {
	m := p.moves
	m.mu.Lock()
	defer m.mu.Unlock()
	pl := m.placed[id.Key]
	if pl.restore == nil {
		c := &archiveCopy{}
		pl.restore, c.stop = c, m.start(func(ctx context.Context) {
			for ctx.Err() == nil {
				m.mu.Lock()
				order := pl.order // which has fresh credentials
				m.mu.Unlock()
				err := p.replayArchive(ctx, id, order)
				m.mu.Lock()
				c.done, c.failure = err == nil, err
				m.mu.Unlock()
				if err == nil || ctx.Err() != nil {
					return
				}
				klog.ErrorS(err, "Cannot make a copy from an archive", "volume", id.Key)
				select {
				case <-ctx.Done():
				case <-time.After(lastRetry):
				}
			}
		})
	}
	p.Default.archiver.Renew(r.GetStore())
	return pl.restore.done, pl.restore.failure
}

func (p *Pools) replayArchive(ctx context.Context, id ids.ID, order *nodeapi.PlaceRequest) error {
	unlock, err := p.moves.copying.Lock(ctx, id.Key)
	if err != nil {
		return err
	}
	defer unlock()
	m, err := decodeFor(order.GetRecord(), id, order)
	if err != nil {
		return err
	}
	a, err := p.Default.archiver.Open(ctx, order.GetStore(), order.GetArchive())
	if err != nil {
		return err
	}
	// What an earlier try or an owner has left need not be on the archive's chain.
	if n, held, err := p.held(id); err != nil {
		return err
	} else if held.Standby {
		if err := n.dropCopy(ctx, id.Key); err != nil {
			return err
		}
	}
	var applied int
	var room int64
	var newest time.Time
	apply := func(ctx context.Context, r *stream.Reader) error {
		if err := p.makeCopy(id, m.Volume, r.At.Volume); err != nil {
			return err
		}
		return p.withCopy(ctx, id, func(n *Node, held pool.Held) error {
			if !r.Incremental() {
				room = max(room, r.Live)
			}
			if err := n.makeRoomInCopy(ctx, held.Volume, room); err != nil {
				return err
			}
			err := n.applyToCopy(ctx, held.Volume, r, false, &room)
			if err == nil {
				applied, room, newest = applied+1, 0, time.Unix(r.At.Time, 0)
			}
			return err
		})
	}
	for {
		had := room
		err := a.Replay(ctx, applied, apply, p.puller.rate.Meter(ctx))
		if volume.OutOfRoom(err) && room != had && room < 2*(m.Volume.Settings.Room(m.Volume.Size)+m.Volume.LoanLimit()) {
			continue
		} else if err != nil {
			return err
		}
		return p.withCopy(ctx, id, func(n *Node, _ pool.Held) error { return n.Pool.SetCurrent(id.Key, newest) })
	}
}
