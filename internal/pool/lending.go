package pool

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

// DefaultKeepFree is the part of the pool's disk that loans leave alone.
const DefaultKeepFree Amount = "30%"

const termsFile = "pool.json"

// The processes that share a pool agree on its free space through OFD locks on
// lockFile, which need no free space and die with their holder.
const (
	// allocatingByte is held while an image grows.
	allocatingByte = 0
	// While a call waits for room, the driver locks as many bytes from demandStart
	// on as it wants free.
	demandStart = 1 << 32
)

// Terms is the record of the pool itself. Only a driver that calls loans in writes
// it, so without it nothing is lent.
type Terms struct {
	KeepFree Amount `json:"keepFree"`
	// ID tells the pool from any other that may come to lie at its path.
	ID string `json:"id,omitempty"`
}

func (t Terms) validate() error {
	if t.KeepFree == "" {
		return errors.New("it lacks keepFree")
	}
	return nil
}

// SetTerms starts lending, or changes how.
func (p *Pool) SetTerms(t Terms) error {
	path := filepath.Join(p.dir, termsFile)
	if old, err := readRecord[Terms](path); err == nil && old == t {
		return nil
	}
	if err := rewriteRecord(path, t); err != nil {
		return err
	}
	return syncDir(p.dir)
}

// Lending says what the pool's disk can spare, or lacks, in bytes.
type Lending struct {
	// Spare may be lent.
	Spare int64
	// Owed is what loans must give back.
	Owed int64
	// Short is how far the disk is below keepFree. Thin volumes give up history for
	// it. Loans are owed a little earlier, so that they go first.
	Short int64
	// Dire is how far it is below keepFree, or below what a waiting call wants.
	Dire int64
}

// stallTime is how long the owed bytes must not fall before valuable history gives way.
const stallTime = 3 * time.Second

// Recall follows what a pool is owed, so that every volume first returns the room
// that costs it little. The zero Recall has seen nothing.
type Recall struct {
	owed  int64
	moved time.Time
}

// Stalled takes the bytes that are owed now, and reports whether none have come back for a while.
func (r *Recall) Stalled(owed int64) bool {
	if owed < r.owed-1<<20 || r.owed == 0 {
		r.moved = time.Now()
	}
	r.owed = owed
	return owed > 0 && time.Since(r.moved) > stallTime
}

// Lending measures the pool's disk.
func (v View) Lending() (Lending, error) {
	terms, err := readRecord[Terms](filepath.Join(string(v), termsFile))
	if errors.Is(err, fs.ErrNotExist) {
		return Lending{}, nil
	} else if err != nil {
		return Lending{}, err
	}
	var st unix.Statfs_t
	if err := unix.Statfs(string(v), &st); err != nil {
		return Lending{}, fmt.Errorf("statfs %s: %w", v, err)
	}
	demand, err := v.demand()
	if err != nil {
		return Lending{}, err
	}
	available, whole := int64(st.Bavail)*st.Frsize, int64(st.Blocks-st.Bfree+st.Bavail)*st.Frsize
	floor, margin := max(terms.KeepFree.Of(whole), headroom), min(whole/100, 1<<30)
	l := Lending{
		Owed:  max(max(floor+margin, demand)-available, 0),
		Short: max(floor-available, 0),
		Dire:  max(max(floor, demand)-available, 0),
	}
	if demand == 0 {
		l.Spare = max(available-floor-2*margin, 0)
	}
	return l, nil
}

func (v View) demand() (int64, error) {
	f, err := os.Open(filepath.Join(string(v), lockFile))
	if err != nil {
		return 0, err
	}
	defer f.Close()
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: demandStart}
	if err := unix.FcntlFlock(f.Fd(), unix.F_OFD_GETLK, &lock); err != nil || lock.Type == unix.F_UNLCK {
		return 0, os.NewSyscallError("fcntl", err)
	}
	return lock.Len, nil
}

// setDemand asks for so many bytes to be available on the disk, or with 0 for none.
func (p *Pool) setDemand(bytes int64) error {
	fd := p.owner.Fd()
	err := unix.FcntlFlock(fd, unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK, Start: demandStart + bytes})
	if err == nil && bytes > 0 {
		err = unix.FcntlFlock(fd, unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: demandStart, Len: bytes})
	}
	return os.NewSyscallError("fcntl", err)
}

// allocating runs f while no other image of the pool grows, in any process.
func (v View) allocating(f func() error) error {
	file, err := os.OpenFile(filepath.Join(string(v), lockFile), os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: allocatingByte, Len: 1}
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		err = unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLKW, &lock)
	}
	if err != nil {
		return os.NewSyscallError("fcntl", err)
	}
	// A child between fork and exec shares the descriptor, and would keep the lock.
	err, lock.Type = f(), unix.F_UNLCK
	return errors.Join(err, unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &lock))
}

// Lend gives the way to make an image larger by a loan. That fails with ErrFull
// unless the pool can spare the room, even for a thin image.
func (v View) Lend(thin bool) volume.Enlarge {
	return func(f *os.File, from, to int64) error {
		return v.allocating(func() error {
			if l, err := v.Lending(); err != nil {
				return err
			} else if to-from > l.Spare {
				return fmt.Errorf("%w: it can lend %s", ErrFull, display.Bytes(l.Spare))
			}
			defer v.noteLoan()
			return extend(f, from, to, thin)
		})
	}
}

// recallPatience is how long a call waits for loans with none coming back.
const recallPatience = 30 * time.Second

// AwaitRoom calls in loans until the pool has as many bytes to give as need says,
// and lends nothing more until done is called. It fails with ErrFull at once if all
// loans together are too little, and later if they stop coming back. The loan of
// the volume that needs the room does not count.
func (p *Pool) AwaitRoom(ctx context.Context, key ids.Key, need func() int64) (done func(), err error) {
	unlock, err := p.demanding.Lock(ctx, struct{}{})
	if err != nil {
		return nil, err
	}
	done = func() {
		_ = p.setDemand(0) // unlocking an open file does not fail
		unlock()
	}
	if err := p.awaitRoom(ctx, key, need); err != nil {
		done()
		return nil, err
	}
	return done, nil
}

func (p *Pool) awaitRoom(ctx context.Context, key ids.Key, need func() int64) error {
	least, progress := int64(math.MaxInt64), time.Now()
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, 500*time.Millisecond) {
		// In this order a loan that comes back meanwhile counts twice rather than not at all.
		lent, needed := p.lentToOthers(key), need()
		free, _, err := p.Room()
		if lent < least {
			least, progress = lent, time.Now()
		}
		switch {
		case err != nil:
			return err
		case needed > free+lent:
			return p.full(needed, free+lent)
		case needed > free && time.Since(progress) > recallPatience:
			return fmt.Errorf("%w; history has borrowed %s more, which is not coming back: is the cleaner running?", p.full(needed, free), display.Bytes(lent))
		}
		if needed <= free {
			// Any demand stops lending. A larger one would be met a second time once the room is taken.
			return p.setDemand(1)
		}
		if err := p.setDemand(needed + headroom); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pause):
		}
	}
}
