// Package landmark finds the checkpoints that come last before a loss: files
// removed, replaced or truncated, or data overwritten that had long been unchanged.
//
// A Finder compares the last checkpoint of each second with the next one, which
// costs time only for what differs. A loss that goes on over several checkpoints,
// as a large rm does, is one landmark. A loss of a kind that keeps coming back,
// as a database's old logs do, is routine.
package landmark

import (
	"cmp"
	"maps"
	"math"
	"math/bits"
	"slices"
	"strings"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
)

// Tally counts files and their bytes.
type Tally struct {
	Files int   `json:"files"`
	Bytes int64 `json:"bytes"`
}

// Loss is what a checkpoint holds, and those after it do not.
type Loss struct {
	Removed     Tally `json:"removed,omitzero"`
	Replaced    Tally `json:"replaced,omitzero"`
	Truncated   Tally `json:"truncated,omitzero"`
	Overwritten Tally `json:"overwritten,omitzero"`
}

// kind is a way to lose a file's contents. Its numbers are part of a Pattern, which is stored.
type kind uint8

const (
	removed  kind = iota
	renamed       // another file has taken its name
	replaced      // it has been written anew
	emptied
	truncated
	overwritten
)

func (l *Loss) tally(k kind) *Tally {
	switch k {
	case removed:
		return &l.Removed
	case renamed, replaced:
		return &l.Replaced
	case emptied, truncated:
		return &l.Truncated
	default:
		return &l.Overwritten
	}
}

// String gives the loss in words, such as "716 files removed, 700 MiB".
func (l Loss) String() string {
	var parts []string
	for _, part := range []struct {
		Tally
		verb string
	}{{l.Removed, "removed"}, {l.Replaced, "replaced"}, {l.Truncated, "truncated"}, {l.Overwritten, "overwritten in part"}} {
		if part.Files == 0 {
			continue
		}
		words := display.Count(part.Files, "file") + " " + part.verb
		if part.Bytes > 0 {
			words += ", " + display.Bytes(part.Bytes)
		}
		parts = append(parts, words)
	}
	return strings.Join(parts, "; ")
}

// Total adds up the kinds of loss.
func (l Loss) Total() Tally {
	return Tally{
		Files: l.Removed.Files + l.Replaced.Files + l.Truncated.Files + l.Overwritten.Files,
		Bytes: l.Removed.Bytes + l.Replaced.Bytes + l.Truncated.Bytes + l.Overwritten.Bytes,
	}
}

// fileWeight is what a file counts for, in bytes, beside its contents.
const fileWeight = 4096

// weight discounts overwriting, which is how many programs do their ordinary work.
func (l Loss) weight() int64 {
	total := l.Total()
	return total.Bytes - l.Overwritten.Bytes*3/4 + int64(total.Files)*fileWeight
}

// Landmark is the last state before a loss.
type Landmark struct {
	No   nilfs.CheckpointNo `json:"checkpoint"`
	Time time.Time          `json:"time"`
	// Changed is the time of the first checkpoint that differed, and zero if that is not known.
	Changed time.Time `json:"changed,omitzero"`
	// End is the first checkpoint that has all of the loss, and Ended its time.
	End   nilfs.CheckpointNo `json:"end"`
	Ended time.Time          `json:"ended"`
	Loss  Loss               `json:"loss"`
	// Of is what the volume held.
	Of Tally `json:"of"`
	// Pattern is the same for losses that are alike.
	Pattern Pattern `json:"pattern"`
	// Similar counts the other losses of that pattern that were about as large, or larger.
	Similar int `json:"similar,omitempty"`
}

// routineAfter is how many similar losses make one routine.
const routineAfter = 2

// Routine reports whether such losses keep happening on the volume. For overwriting, twice is enough.
func (l Landmark) Routine() bool {
	return l.Similar >= routineAfter || l.Similar > 0 && l.Loss.Total() == l.Loss.Overwritten
}

// Large reports whether a loss is unusual, and takes a twentieth of the volume's
// bytes or a tenth of its files, or a great deal by any measure.
func (l Landmark) Large() bool {
	files := l.Loss.Total().Files - l.Loss.Overwritten.Files
	return !l.Routine() && (l.Loss.weight() >= min(max(l.Of.Bytes/20, 1<<20), 1<<30) || files >= min(max(l.Of.Files/10, 10), 1000))
}

// Rank gives the landmark's worth to the cleaner.
func (l Landmark) Rank() gc.Rank {
	r := gc.Rank{Class: gc.Routine, Weight: l.Loss.weight() >> (3 * min(l.Similar, routineAfter)), Lasted: l.Ended}
	switch {
	case l.Large():
		r.Class = gc.Large
	// Programs rewrite a small file of theirs now and then. On a busy volume each such
	// landmark would soon hold a copy of everything, at the cost of all recent history.
	case !l.Routine() && l.Loss.Removed.Files+l.Loss.Truncated.Files > 0:
		r.Class = gc.Unusual
	}
	return r
}

// Replies gives the losses after each landmark, as the programs show them.
func Replies(landmarks []Landmark) map[nilfs.CheckpointNo][]kubectlapi.Loss {
	losses := map[nilfs.CheckpointNo][]kubectlapi.Loss{}
	for _, l := range landmarks {
		total := l.Loss.Total()
		losses[l.No] = append(losses[l.No], kubectlapi.Loss{Words: l.Loss.String(), Files: total.Files, Bytes: total.Bytes, Routine: l.Routine()})
	}
	return losses
}

// Pattern stands for a kind of loss together with its directory or, for a file
// that is changed in place, the file's order of magnitude.
type Pattern uint64

// maxPatterns bounds the memory of a census.
const maxPatterns = 128

// census counts past losses by their pattern and the binary logarithm of their weight.
type census map[Pattern]*[64]uint8

func magnitude(l Landmark) int { return bits.Len64(uint64(l.Loss.weight())) }

func (c census) add(l Landmark) {
	if c[l.Pattern] == nil {
		if len(c) >= maxPatterns {
			delete(c, slices.MinFunc(slices.Collect(maps.Keys(c)), func(a, b Pattern) int { return cmp.Compare(c.from(a, 0), c.from(b, 0)) }))
		}
		c[l.Pattern] = new([64]uint8)
	}
	if count := &c[l.Pattern][magnitude(l)]; *count < math.MaxUint8 {
		*count++
	}
}

// like counts the losses of l's pattern that weigh a quarter as much, or more.
func (c census) like(l Landmark) int { return c.from(l.Pattern, max(magnitude(l)-2, 0)) }

func (c census) from(p Pattern, magnitude int) (count int) {
	if c[p] != nil {
		for _, n := range c[p][magnitude:] {
			count += int(n)
		}
	}
	return count
}
