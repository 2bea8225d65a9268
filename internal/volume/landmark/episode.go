package landmark

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

const (
	// maxPause is the longest time between two checkpoints of one loss. Under
	// constant writing the kernel makes one every 30 seconds.
	maxPause = 35 * time.Second
	// A step is no part of a loss whose steps are this many times smaller or larger.
	stepRatio = 8
	// A loss that has gone on for longer than this may be a program's steady work.
	longestCommand = 5 * time.Minute
)

// episode is a loss that may still be going on.
type episode struct {
	Landmark
	steps int
	// partly are the files that are counted already, of those that can lose more.
	partly map[nilfs.Ino]bool
}

// family is the kinds of loss that one episode can mix, as one command does.
type family uint8

const families = 3

func (k kind) family() family {
	switch k {
	case removed:
		return 0
	case overwritten:
		return 1
	default:
		return 2
	}
}

// episodes joins the deaths of a run of checkpoints into landmarks.
type episodes struct {
	open [families]*episode
	// closed gets each landmark once nothing more can join it.
	closed func(Landmark)
}

func (e *episode) add(lost []Casualty, end nilfs.Checkpoint) {
	for _, c := range lost {
		t := e.Loss.tally(c.kind)
		if t.Bytes += c.bytes; !e.partly[c.Ino] {
			t.Files++
		}
		if c.kind == overwritten && len(e.partly) < pageSize {
			e.partly[c.Ino] = true
		}
	}
	if e.steps++; end.No > e.End {
		e.End, e.Ended = end.No, end.Time.UTC()
	}
}

func weightOf(lost []Casualty) int64 {
	e := episode{partly: map[nilfs.Ino]bool{}}
	e.add(lost, nilfs.Checkpoint{})
	return e.Loss.weight()
}

func largest(lost []Casualty) Casualty {
	return slices.MaxFunc(lost, func(a, b Casualty) int { return cmp.Compare(a.bytes, b.bytes) })
}

// take credits each casualty to the landmark under way, if that has it and it is
// in keeping, and else to the checkpoint that had it last.
func (s *episodes) take(w walker, d death) error {
	s.expire(w.list[d.last+1].Time)
	for f := range family(families) {
		lost := slices.DeleteFunc(slices.Clone(d.lost), func(c Casualty) bool { return c.kind.family() != f })
		if len(lost) == 0 {
			continue
		}
		continued, others, err := s.open[f].part(w, d, lost)
		if err != nil {
			return err
		}
		if len(continued) > 0 {
			s.open[f].add(continued, w.list[d.end])
		}
		if len(others) == 0 {
			continue
		}
		e := w.begin(d, others)
		ratio := int64(stepRatio)
		if len(continued) > 0 {
			ratio = 1
		}
		if open := s.open[f]; open != nil && open.Loss.weight() >= ratio*e.Loss.weight() {
			s.closed(e.Landmark) // routine work beside a larger loss
			continue
		}
		s.close(f)
		s.open[f] = e
	}
	return nil
}

// part gives the casualties that continue an episode, which may be nil, and the others.
func (e *episode) part(w walker, d death, lost []Casualty) (continued, others []Casualty, _ error) {
	if e == nil {
		return nil, lost, nil
	}
	head, err := w.volume.At(e.No)
	if errors.Is(err, nilfs.ErrNoCheckpoint) {
		return nil, lost, nil
	} else if err != nil {
		return nil, nil, err
	}
	defer head.Close()
	for _, c := range lost {
		if held, err := c.heldBy(head, e.No); err != nil {
			return nil, nil, err
		} else if held {
			continued = append(continued, c)
		} else {
			others = append(others, c)
		}
	}
	// One command meets small and large files in turn, and a checkpoint may catch only a few.
	adjacent := w.list[d.last].Time.Sub(e.Ended) <= time.Second
	oneCommand := adjacent && e.Ended.Sub(e.Changed) <= longestCommand
	switch weight, usual := weightOf(continued), e.Loss.weight()/int64(e.steps); {
	case weight > stepRatio*usual && !oneCommand, weight < usual/stepRatio && !adjacent:
		return nil, lost, nil
	// After a pause, a larger loss of a new kind has another cause, and its undo need not go back so far.
	case weight > e.Loss.weight() && !adjacent && e.Loss.tally(largest(continued).kind).Files == 0:
		return nil, lost, nil
	}
	return continued, others, nil
}

// begin starts an episode at the first checkpoint that equals the last one of d.
func (w walker) begin(d death, lost []Casualty) *episode {
	cp, next := w.list[firstEqual(w.list, d.last)], w.list[d.last+1]
	e := &episode{partly: map[nilfs.Ino]bool{}, Landmark: Landmark{
		No: cp.No, Time: cp.Time.UTC(),
		Of:      Tally{int(cp.Inodes), int64(cp.Blocks) * int64(w.volume.Geometry().BlockSize)},
		Pattern: largest(lost).pattern(),
	}}
	if next.No == w.list[d.last].No+1 {
		e.Changed = next.Time.UTC()
	}
	e.add(lost, w.list[d.end])
	return e
}

// resume goes on with a loss that another Finder has seen begin.
func (s *episodes) resume(l Landmark) {
	f := l.Pattern.kind().family()
	if open := s.open[f]; open == nil || open.End < l.End || open.End == l.End && open.Loss.weight() < l.Loss.weight() {
		steps := int(l.Ended.Sub(cmp.Or(l.Changed, l.Ended))/time.Second) + 1
		s.open[f] = &episode{Landmark: l, steps: max(steps, 1), partly: map[nilfs.Ino]bool{}}
	}
}

// expire closes the episodes that nothing can join from a time on.
func (s *episodes) expire(now time.Time) {
	for f, e := range s.open {
		if e != nil && now.Sub(e.Ended).Abs() > maxPause {
			s.close(family(f))
		}
	}
}

func (s *episodes) close(f family) {
	if e := s.open[f]; e != nil {
		s.open[f] = nil
		s.closed(e.Landmark)
	}
}
