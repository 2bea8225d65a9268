package crash

import (
	"cmp"
	"iter"
	"math"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
)

const sector = 512

type write struct {
	off  int64
	data []byte
}

// epoch is the writes between two flushes, any part of which a power cut may lose.
type epoch struct {
	base   *memdev.Device // what was durable before them
	writes []write
	// promised is the oldest version of the volume that may be found, because
	// its sync had returned when the epoch ended. begun is the newest.
	promised, begun int
}

// recorder is a device that remembers every epoch.
type recorder struct {
	*memdev.Device
	// ignoreFlush makes the device lie about some flushes.
	ignoreFlush func(pending []write) bool
	// sparse has the engine write zeros ahead of small logs, as it does in a new image.
	sparse bool
	// fail, if set, can fail a request. Half of such a write still lands.
	fail func(memdev.Op) error

	mu              sync.Mutex
	epochs          []*epoch
	promised, begun int
}

func record(dev *memdev.Device) *recorder {
	return &recorder{Device: dev, epochs: []*epoch{{base: dev.Clone()}}}
}

func (r *recorder) current() *epoch { return r.epochs[len(r.epochs)-1] }

func (r *recorder) failure(op memdev.Op) error {
	if r.fail == nil {
		return nil
	}
	return r.fail(op)
}

func (r *recorder) ReadAt(p []byte, off int64) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.failure(memdev.Read); err != nil {
		clear(p)
		return 0, err
	}
	return r.Device.ReadAt(p, off)
}

func (r *recorder) WriteAt(p []byte, off int64) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	failure := r.failure(memdev.Write)
	if failure != nil {
		p = p[:len(p)/2/sector*sector]
	}
	r.current().writes = append(r.current().writes, write{off, slices.Clone(p)})
	n, err := r.Device.WriteAt(p, off)
	return n, cmp.Or(failure, err)
}

func (r *recorder) NextHole(off int64) int64 {
	if !r.sparse {
		return math.MaxInt64
	}
	return off
}

func (r *recorder) Flush() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.failure(memdev.Flush); err != nil {
		return err
	}
	if r.ignoreFlush == nil || !r.ignoreFlush(r.current().writes) {
		r.endEpoch()
	}
	return nil
}

func (r *recorder) endEpoch() {
	r.current().promised, r.current().begun = r.promised, r.begun
	r.epochs = append(r.epochs, &epoch{base: r.Clone()})
}

// Truncate counts as durable at once: a resize syncs the file before and after.
func (r *recorder) Truncate(size int64) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	err := r.Device.Truncate(size)
	r.endEpoch()
	return err
}

func (r *recorder) note(promised, begun int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.promised, r.begun = promised, begun
}

// cuts yields devices as a power cut in this epoch may leave them. It cuts after
// each write, once with all writes so far on the disk and once with some harmed.
func (e *epoch) cuts(r *rand.Rand) iter.Seq[*memdev.Device] {
	return func(yield func(*memdev.Device) bool) {
		for n := 1; n <= len(e.writes); n++ {
			if !yield(e.with(e.writes[:n])) || !yield(e.with(harm(e.writes[:n], r))) {
				return
			}
		}
	}
}

func (e *epoch) with(writes []write) *memdev.Device {
	dev := e.base.Clone()
	for _, w := range writes {
		_, _ = dev.WriteAt(w.data, w.off) // it has succeeded on a device of this size
	}
	return dev
}

// harm drops or tears one of the writes, or any of them, and shuffles the rest.
func harm(writes []write, r *rand.Rand) (landed []write) {
	victim, onlyOne := r.IntN(len(writes)), r.IntN(2) == 0
	for i, w := range writes {
		if i != victim && (onlyOne || r.IntN(2) == 0) {
			landed = append(landed, w)
			continue
		}
		tear := r.IntN(len(w.data)+1) / sector * sector
		keep := []func(at int) bool{
			func(int) bool { return false },
			func(at int) bool { return at < tear },
			func(at int) bool { return at > tear },
			func(at int) bool { return at != tear },
			func(int) bool { return r.IntN(8) > 0 },
		}[r.IntN(5)]
		for at := 0; at < len(w.data); at += sector {
			if keep(at) {
				landed = append(landed, write{w.off + int64(at), w.data[at:min(at+sector, len(w.data))]})
			}
		}
	}
	r.Shuffle(len(landed), func(i, j int) { landed[i], landed[j] = landed[j], landed[i] })
	return landed
}
