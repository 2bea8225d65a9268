package archive

import (
	"slices"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/replication"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// A forgotten point is hidden at once. Its parts can go only when no other point builds on
// it, so those that do are sent again on another base, if the source still has them.

func (h head) hides(p point) bool { return p.Checkpoint < h.Forgotten && !p.Snapshot }

// shown gives the head without its hidden points. Its chains may be broken.
func (h head) shown() head {
	h.Points = slices.DeleteFunc(slices.Clone(h.Points), h.hides)
	return h
}

// floor gives the first checkpoint that is not to be forgotten.
func (h head) floor(f replication.Forgotten) nilfs.CheckpointNo {
	floor := max(h.Forgotten, f.Checkpoint)
	for _, p := range h.Points {
		if when.Settled(nilfs.Checkpoint{Time: p.Time}).After(f.Time) {
			break
		}
		floor = max(floor, p.Checkpoint)
	}
	return floor
}

func (h head) needsHidden(p point) bool {
	chain, err := h.chain(p)
	return err != nil || slices.ContainsFunc(chain, h.hides)
}

// toRebase gives a point that builds on a hidden one, unless sending all such again is impossible.
func (h head) toRebase(s replication.Source) (cp *nilfs.Checkpoint) {
	for _, p := range h.shown().Points {
		if base, found := h.index(p.Base); !found || !h.hides(h.Points[base]) {
			continue
		}
		i, found := s.Index(p.Checkpoint)
		if !found {
			return nil
		}
		cp = &s.Checkpoints[i]
	}
	return cp
}

// Lingering reports whether forgotten states are still in the store, because later ones build on them.
func (w *Writer) Lingering() bool {
	return w.archive != nil && slices.ContainsFunc(w.archive.head.Points, w.archive.head.hides)
}
