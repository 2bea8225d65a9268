package server

import (
	"errors"
	"sync"
	"syscall"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// datedEarly is how far back a checkpoint that is still to be made may be dated.
const datedEarly = 2 * time.Second

// past implements fuse.Past with the moments that the commands take.
type past struct {
	volume  *volume.Volume
	offered func() bool

	mu    sync.Mutex
	order when.Order
}

func (p *past) Offered() bool { return p.offered() }

func (*past) Name(cp nilfs.Checkpoint) string {
	if moment := when.Settled(cp); moment.Before(time.Now()) {
		return moment.UTC().Format(time.RFC3339)
	}
	return ""
}

func (p *past) Keep(no nilfs.CheckpointNo) (func(), error) { return p.volume.Pin(no) }

func (p *past) Resolve(name string) (nilfs.CheckpointNo, error) {
	no, err := p.resolve(name)
	if errors.Is(err, when.ErrInvalid) || errors.Is(err, when.ErrOutOfRange) || errors.Is(err, nilfs.ErrNoCheckpoint) {
		return 0, syscall.ENOENT
	}
	return no, err
}

func (p *past) resolve(name string) (nilfs.CheckpointNo, error) {
	at, err := when.Parse(name, time.UTC)
	if err != nil {
		return 0, err
	}
	now := time.Now().UTC()
	// A sync at every name would make a checkpoint for each file that is copied back.
	if moment, timed := at.Moment(now); at.IsPresent() || timed && now.Sub(moment) < datedEarly {
		if _, err := p.volume.Sync(); err != nil {
			return 0, err
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	history := p.volume.EngineHistory()
	history.Order = &p.order
	// A listed name stands for its checkpoint, whatever was dropped after that.
	if cp, err := at.Nearest(history, now); err != nil || p.Name(cp) == name {
		return cp.No, err
	}
	answer, err := at.Resolve(history, now)
	return answer.No, err
}
