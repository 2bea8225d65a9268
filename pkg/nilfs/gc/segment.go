package gc

import (
	"cmp"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// readSummaries gives a segment's sequence number and describes every block of
// it, in the pass's scratch space. It calls each, if set, while a log is cheapest to read.
func (p *pass) readSummaries(s nilfs.Segment, each func(chain.Log) error) (seq nilfs.Seq, blocks []ondisk.BlockInfo, err error) {
	p.infos = p.infos[:0]
	for log, err := range p.logs.Segment(s.No, s.Blocks) {
		if err == nil {
			p.infos, err = p.logs.Blocks(p.infos, log)
		}
		if err == nil && each != nil {
			err = each(log)
		}
		if err != nil {
			return 0, nil, err
		}
		seq, p.newestSeq = log.Seq, max(p.newestSeq, log.Seq)
	}
	return seq, p.infos, nil
}

// lifetimes asks the volume about blocks of one segment. A block of the DAT
// lives for ever if it is current, and never if not.
func (p *pass) lifetimes(blocks []ondisk.BlockInfo) ([]lifetime, error) {
	virtual := make([]nilfs.VBlockNo, 0, len(blocks))
	var dat []ondisk.BlockInfo
	for _, b := range blocks {
		if b.Ino == ondisk.DATIno {
			dat = append(dat, b)
		} else {
			virtual = append(virtual, b.VBlock)
		}
	}
	entries, err := p.Lifetimes(virtual)
	if err != nil {
		return nil, err
	}
	places, err := p.LocateDAT(dat)
	if err != nil {
		return nil, err
	}
	lives := make([]lifetime, len(blocks))
	for i, b := range blocks {
		if b.Ino == ondisk.DATIno {
			if places[0] == b.Block {
				lives[i] = lifetime{p.existing.newest(), ondisk.Forever}
			}
			places = places[1:]
			continue
		}
		e := entries[0]
		if e.Block != b.Block {
			return nil, ondisk.Corruptf("the summary puts virtual block %d at block %d, and the DAT at %d", b.VBlock, b.Block, e.Block)
		}
		lives[i], entries = lifetime{e.Start, e.End}, entries[1:]
	}
	return lives, nil
}

// victim is a segment whose every block has been judged.
type victim struct {
	nilfs.Segment
	load
	live []ondisk.BlockInfo // in the order of the device
	dead []nilfs.VBlockNo
	// lives belongs to live.
	lives []lifetime
	// unverified are the logs that are not known to be sound.
	unverified []chain.Log
}

// load is what the policies know of a segment.
type load struct {
	seq    nilfs.Seq
	blocks float64 // that are live
}

func (p *pass) measure(s nilfs.Segment) (*victim, error) {
	var unverified []chain.Log
	seq, blocks, err := p.readSummaries(s, func(log chain.Log) error {
		if !log.Short() || p.logs.Verify(log) != nil {
			unverified = append(unverified, log)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	lives, err := p.lifetimes(blocks)
	if err != nil {
		return nil, err
	}
	v := &victim{Segment: s, load: load{seq: seq}, unverified: unverified}
	for i, b := range blocks {
		if p.existing.overlaps(lives[i]) {
			v.live, v.lives = append(v.live, b), append(v.lives, lives[i])
		} else if b.Ino != ondisk.DATIno {
			v.dead = append(v.dead, b.VBlock)
		}
	}
	v.blocks = float64(len(v.live))
	return v, nil
}

// verify checks the logs that contain live blocks, since moving a block gives it
// a fresh checksum whatever it contains.
func (p *pass) verify(v *victim) error {
	for _, log := range v.unverified {
		i, _ := slices.BinarySearchFunc(v.live, log.Start, func(b ondisk.BlockInfo, at nilfs.BlockNo) int { return cmp.Compare(b.Block, at) })
		if i < len(v.live) && v.live[i].Block < log.End() {
			if err := p.logs.Verify(log); err != nil {
				return err
			}
		}
	}
	return nil
}
