package gc

import (
	"cmp"
	"maps"
	"math"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const (
	// fixedCost is the blocks that any checkpoint may take.
	fixedCost = 32
	// picksPerWear is how many victims come to one for wear levelling.
	picksPerWear = 100
)

func (p *pass) fraction(l load) float64 { return min(l.blocks/float64(p.geo.BlocksPerSegment), 1) }

func (p *pass) score(policy Policy, l load) float64 {
	switch u := p.fraction(l); {
	case policy == Timestamp:
		return -float64(l.seq)
	case policy == Greedy:
		return -u
	case l.blocks == 0:
		return math.Inf(1)
	default:
		// Age is counted in segments written since, a clock that never jumps.
		return (1 - u) * float64(max(p.newestSeq, l.seq)-l.seq+1) / (1 + u)
	}
}

type candidate struct {
	nilfs.Segment
	load
	score float64
}

// ranked gives the segments up to a live fraction by their estimates, best first.
func (t *table) ranked(p *pass, policy Policy, limit float64) (list []candidate) {
	for _, s := range t.segments {
		if l := s.estimate(p.existing); p.fraction(l) <= limit {
			list = append(list, candidate{s.Segment, l, p.score(policy, l)})
		}
	}
	slices.SortFunc(list, func(a, b candidate) int { return cmp.Or(cmp.Compare(b.score, a.score), cmp.Compare(a.seq, b.seq)) })
	return list
}

// batch is the victims of one pass, with what cleaning them writes.
type batch struct {
	p       *pass
	victims []*victim
	moved   int
	// The blocks of the DAT that become dirty, and the runs of blocks that
	// share a node above them.
	dat, leaves map[ondisk.BlockOff]bool
}

func newBatch(p *pass) *batch {
	return &batch{p: p, dat: map[ondisk.BlockOff]bool{}, leaves: map[ondisk.BlockOff]bool{}}
}

// cost is the most blocks that the pass writes.
func (b *batch) cost() int {
	blocks := b.moved + len(b.dat) + 2*len(b.leaves) + len(b.victims)/4
	// A summary takes 40 bytes for a block that is the only one of its file.
	return blocks + blocks*40/b.p.geo.BlockSize + blocks/b.p.geo.BlocksPerSegment + fixedCost
}

func (b *batch) gain() int { return len(b.victims)*b.p.geo.BlocksPerSegment - b.cost() }

func (b *batch) full() bool {
	g := b.p.geo
	return len(b.victims)*g.BlocksPerSegment >= maxPassBlocks || b.moved >= maxMovedBytes/g.BlockSize
}

// add takes a victim if it fits the budget and its live blocks are sound.
func (b *batch) add(v *victim) (bool, error) {
	layout, perLeaf := b.p.geo.DATLayout(), ondisk.BlockOff(ondisk.NodeCapacity(b.p.geo.BlockSize)/2)
	grown := batch{b.p, append(b.victims, v), b.moved + len(v.live), maps.Clone(b.dat), maps.Clone(b.leaves)}
	for _, block := range v.live {
		off := block.Offset
		if block.Ino != ondisk.DATIno {
			off = layout.Entry(uint64(block.VBlock)).Block
			grown.dat[off] = true
		}
		grown.leaves[off/perLeaf] = true
	}
	for _, n := range v.dead {
		group, _ := layout.Locate(uint64(n))
		grown.dat[layout.Bitmap(group)] = true
		grown.leaves[layout.Entry(uint64(n)).Block/perLeaf] = true
	}
	if grown.cost() > b.p.budget {
		return false, nil
	}
	if err := b.p.verify(v); err != nil {
		return false, b.p.reject(v.No, err)
	}
	*b = grown
	return true, nil
}

// choose gathers victims up to a live fraction until they gain want blocks, or
// for 0 as many as it can. The estimates only say which segments to count.
func (c *Cleaner) choose(p *pass, want int, limit float64) (*batch, error) {
	b := newBatch(p)
	waiting := c.table.ranked(p, c.Policy, limit)
	var counted []*victim // best first
	better := func(a, b *victim) int { return cmp.Compare(p.score(c.Policy, b.load), p.score(c.Policy, a.load)) }
	for rejected := 0; !b.full() && (want == 0 || b.gain() < want) && (rejected < 2 || len(b.victims) == 0); {
		if len(counted) > 0 && (len(waiting) == 0 || p.score(c.Policy, counted[0].load) >= waiting[0].score || len(counted) > replacedPerPass) {
			added, err := b.add(counted[0])
			if err != nil {
				return nil, err
			}
			if counted = counted[1:]; !added {
				rejected++
			}
			continue
		}
		if len(waiting) == 0 {
			break
		}
		next := waiting[0]
		if waiting = waiting[1:]; int(next.blocks) > p.budget {
			continue
		}
		v, err := c.count(p, next.Segment)
		if err != nil {
			return nil, err
		}
		if v != nil && p.fraction(v.load) <= limit {
			i, _ := slices.BinarySearchFunc(counted, v, better)
			counted = slices.Insert(counted, i, v)
		}
	}
	if b.gain() <= 0 {
		if c.Policy != Greedy && len(b.victims) > 0 {
			// The budget went on segments that gain too little.
			greedy := Cleaner{Config: Config{Policy: Greedy}, table: c.table}
			return greedy.choose(p, want, limit)
		}
		return newBatch(p), nil
	}
	err := c.levelWear(p, b)
	for _, v := range b.victims {
		delete(c.table.segments, v.No)
	}
	return b, err
}

// count measures a segment, or gives nil for one that it has set aside.
func (c *Cleaner) count(p *pass, s nilfs.Segment) (*victim, error) {
	v, err := p.measure(s)
	if err != nil {
		delete(c.table.segments, s.No)
		return nil, p.reject(s.No, err)
	}
	c.table.correct(v)
	return v, nil
}

// levelWear now and then adds the oldest segment that would never be chosen,
// so that its part of the device takes a share of the writes.
func (c *Cleaner) levelWear(p *pass, b *batch) error {
	if c.picks += len(b.victims); !c.WearLevelling || c.picks < picksPerWear {
		return nil
	}
	for _, s := range c.table.ranked(p, Timestamp, 1) {
		if p.fraction(s.load) <= normalLimit || slices.ContainsFunc(b.victims, func(v *victim) bool { return v.No == s.No }) {
			continue
		}
		v, err := c.count(p, s.Segment)
		if v == nil {
			return err
		}
		added, err := b.add(v)
		if added {
			c.picks %= picksPerWear
		}
		return err
	}
	return nil
}
