package crash

import (
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/nilfs-csi/nilfs-csi/internal/memdev"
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

	mu              sync.Mutex
	epochs          []*epoch
	promised, begun int
}

func record(dev *memdev.Device) *recorder {
	return &recorder{Device: dev, epochs: []*epoch{{base: dev.Clone()}}}
}

func (r *recorder) current() *epoch { return r.epochs[len(r.epochs)-1] }

func (r *recorder) WriteAt(p []byte, off int64) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.current().writes = append(r.current().writes, write{off, slices.Clone(p)})
	return r.Device.WriteAt(p, off)
}

func (r *recorder) Flush() error {
	r.mu.Lock()
	defer r.mu.Unlock()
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

// cut gives a device as a power cut in this epoch may leave it.
func (e *epoch) cut(r *rand.Rand) (*memdev.Device, error) {
	dev := e.base.Clone()
	writes := e.writes[:min(1+r.IntN(2*len(e.writes)), len(e.writes))]
	victim := r.IntN(len(writes))
	onlyOne := r.IntN(2) == 0
	for i, w := range writes {
		fate := r.IntN(4)
		if onlyOne && i != victim {
			fate = 0
		}
		keep := func(int) bool { return true }
		switch end := r.IntN(len(w.data)); fate {
		case 1:
			continue
		case 2:
			keep = func(at int) bool { return at < end }
		case 3:
			keep = func(at int) bool { return at != end/sector*sector }
		}
		for at := 0; at < len(w.data); {
			run := at
			for run < len(w.data) && keep(run) {
				run += sector
			}
			if _, err := dev.WriteAt(w.data[at:min(run, len(w.data))], w.off+int64(at)); err != nil {
				return nil, err
			}
			at = run + sector
		}
	}
	return dev, nil
}
