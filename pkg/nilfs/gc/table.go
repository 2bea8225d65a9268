package gc

import (
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const (
	maxTracked        = 512
	samplesPerSegment = 32
	// replacedPerPass is how many segments make way for others in each pass, where
	// not all of them fit the table.
	replacedPerPass = 32
)

// table follows the decay of segments through a few blocks of each, so that a
// pass has to count the live blocks of the most promising ones only. On a large
// volume it keeps a changing random choice of segments that favours good victims.
type table struct {
	segments map[nilfs.SegmentNo]*tracked
}

type sample struct {
	block nilfs.VBlockNo
	lifetime
}

type tracked struct {
	nilfs.Segment
	seq     nilfs.Seq
	weight  float64 // the blocks that one sample stands for
	samples []sample
	dat     []ondisk.BlockInfo // samples that are current blocks of the DAT
}

// spread picks the indexes of evenly spaced samples among count blocks.
func spread(count int) (indexes []int, weight float64) {
	indexes = spreadOver(count, samplesPerSegment)
	return indexes, float64(count) / float64(max(len(indexes), 1))
}

func (t *tracked) add(b ondisk.BlockInfo, l lifetime) {
	if b.Ino != ondisk.DATIno {
		t.samples = append(t.samples, sample{b.VBlock, l})
	} else if l.end == ondisk.Forever {
		t.dat = append(t.dat, b)
	}
}

// sample takes the first look at a segment.
func (p *pass) sample(s nilfs.Segment) (*tracked, error) {
	seq, blocks, err := p.readSummaries(s, nil)
	if err != nil || s.Blocks == 0 {
		return &tracked{Segment: s}, err
	}
	indexes, weight := spread(len(blocks))
	for i, index := range indexes {
		blocks[i] = blocks[index]
	}
	lives, err := p.lifetimes(blocks[:len(indexes)])
	t := &tracked{Segment: s, seq: seq, weight: weight, samples: make([]sample, 0, len(lives))}
	for i, l := range lives {
		t.add(blocks[i], l)
	}
	return t, err
}

// correct replaces an estimate by a count.
func (t *table) correct(v *victim) {
	indexes, weight := spread(len(v.live))
	entry := &tracked{Segment: v.Segment, seq: v.seq, weight: weight, samples: make([]sample, 0, len(indexes))}
	for _, i := range indexes {
		entry.add(v.live[i], v.lives[i])
	}
	t.segments[v.No] = entry
}

func (t *tracked) estimate(existing checkpointSet) load {
	count := float64(len(t.dat))
	for _, s := range t.samples {
		if existing.overlaps(s.lifetime) {
			count++
		}
	}
	return load{seq: t.seq, blocks: count * t.weight}
}

// gain is the blocks that cleaning the segments up to a live fraction would win.
func (t *table) gain(p *pass, existing checkpointSet, limit float64) (blocks int) {
	for _, s := range t.segments {
		if l := s.estimate(existing); p.fraction(l) <= limit {
			blocks += p.geo.BlocksPerSegment - int(l.blocks)
		}
	}
	return blocks
}

// refresh brings the table up to date and fills it up.
func (t *table) refresh(p *pass) error {
	known := t.segments
	t.segments = make(map[nilfs.SegmentNo]*tracked, min(len(p.idle), maxTracked))
	var unknown []int
	for i, s := range p.idle {
		if old := known[s.No]; old != nil && old.Blocks == s.Blocks && old.Time.Equal(s.Time) {
			t.segments[s.No], p.newestSeq = old, max(p.newestSeq, old.seq)
		} else {
			unknown = append(unknown, i)
		}
	}
	if t.follow(p) != nil {
		// Another cleaner has had its turn, and freed some of the samples.
		clear(t.segments)
		return t.refresh(p)
	}
	if excess := len(t.segments) + min(len(unknown), replacedPerPass) - maxTracked; excess > 0 {
		for _, s := range t.ranked(p, Greedy, 1)[len(t.segments)-excess:] {
			delete(t.segments, s.No)
		}
	}
	for ; len(unknown) > 0 && len(t.segments) < maxTracked; unknown = unknown[1:] {
		pick := rand.IntN(len(unknown))
		s := p.idle[unknown[pick]]
		unknown[pick] = unknown[0]
		if entry, err := p.sample(s); err == nil {
			t.segments[s.No] = entry
		} else if err := p.reject(s.No, err); err != nil {
			return err
		}
	}
	return nil
}

// follow asks which of the samples that were part of the present still are.
func (t *table) follow(p *pass) error {
	segments := slices.Collect(maps.Values(t.segments))
	var virtual []nilfs.VBlockNo
	var dat []ondisk.BlockInfo
	for _, s := range segments {
		dat = append(dat, s.dat...)
		for _, sample := range s.samples {
			if sample.end == ondisk.Forever {
				virtual = append(virtual, sample.block)
			}
		}
	}
	if len(virtual)+len(dat) == 0 {
		return nil
	}
	entries, err := p.Lifetimes(virtual)
	if err != nil {
		return err
	}
	places, err := p.LocateDAT(dat)
	if err != nil {
		return err
	}
	for _, s := range segments {
		for i := range s.samples {
			if sample := &s.samples[i]; sample.end == ondisk.Forever {
				if p.geo.SegmentOf(entries[0].Block) != s.No {
					return ondisk.Corruptf("virtual block %d has left segment %d", sample.block, s.No)
				}
				sample.end, entries = entries[0].End, entries[1:]
			}
		}
		current := s.dat[:0]
		for _, b := range s.dat {
			if places[0] == b.Block {
				current = append(current, b)
			}
			places = places[1:]
		}
		s.dat = current
	}
	return nil
}
