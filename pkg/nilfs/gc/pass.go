package gc

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Limits of one pass, which bound its memory and how long writers wait for it.
const (
	maxMovedBytes = 32 << 20
	maxPassBlocks = 1 << 16 // in all victims
)

// pass is the state of one call.
type pass struct {
	Volume
	geo    ondisk.Geometry
	stat   nilfs.SegmentStat
	logs   *chain.Reader
	budget int // the most blocks that the pass may write

	idle        []nilfs.Segment // in use, and neither active nor set aside
	newestSeq   nilfs.Seq       // that has been seen
	setAside    []nilfs.SegmentNo
	writeFailed []nilfs.SegmentNo // empty, and avoided by the kernel since it failed to write there
	used        int64             // blocks written in all segments
	checkpoints []nilfs.Checkpoint
	existing    checkpointSet
	busy        map[nilfs.CheckpointNo]bool // could not be deleted

	infos  []ondisk.BlockInfo // scratch
	failed []nilfs.SegmentNo  // could not be read
	result Result
}

// Geometry reads the volume's layout from a superblock.
func (v Volume) Geometry() (ondisk.Geometry, error) {
	size, err := v.Device.Size()
	if err != nil {
		return ondisk.Geometry{}, err
	}
	supers := chain.ReadSupers(v.Device, size)
	for _, s := range supers {
		if s.Err == nil {
			return s.Geometry(), nil
		}
	}
	return ondisk.Geometry{}, supers[0].Err
}

func newPass(v Volume) (*pass, error) {
	p := &pass{Volume: v, busy: map[nilfs.CheckpointNo]bool{}}
	var err error
	if p.geo, err = v.Geometry(); err != nil {
		return nil, err
	}
	if p.stat, err = v.SegmentStat(); err != nil {
		return nil, err
	}
	p.geo.Segments = p.stat.Segments
	p.logs = chain.NewReader(v.Device, p.geo)
	p.budget, p.newestSeq = p.room(p.stat), p.stat.Protected
	p.idle = make([]nilfs.Segment, 0, min(p.stat.Dirty, p.stat.Segments))
	for s, err := range nilfs.AllSegments(v) {
		switch p.used += int64(s.Blocks); {
		case err != nil:
			return nil, err
		case s.Flags == ondisk.SegmentDirty:
			p.idle = append(p.idle, s)
		case s.Flags == ondisk.SegmentError:
			p.writeFailed = append(p.writeFailed, s.No)
		case s.Flags&ondisk.SegmentError != 0:
			p.setAside = append(p.setAside, s.No)
		}
	}
	return p, nil
}

// reuseWriteFailed makes the writeFailed segments clean. The kernel gives up
// fresh ones at each retry of a write, so a brief lack of room under a thin image
// would otherwise cost a volume most of its segments for good.
func (p *pass) reuseWriteFailed() error {
	for _, no := range p.writeFailed {
		if err := p.SetSegmentFlags(no, 0); err != nil {
			return err
		}
		p.result.Cleaned = append(p.result.Cleaned, no)
	}
	return nil
}

// room is how many blocks a pass can count on. The kernel never returns from
// one that does not fit. Writers may take all but the reserve meanwhile, and
// the kernel asks for segments in doubling steps, so up to twice what it needs.
func (p *pass) room(stat nilfs.SegmentStat) int {
	return int(min(stat.Clean, p.geo.ReservedSegments())) * p.geo.BlocksPerSegment / 2
}

func (p *pass) blocksIn(bytes int64) int {
	return int((bytes + int64(p.geo.BlockSize) - 1) / int64(p.geo.BlockSize))
}

func (p *pass) listCheckpoints() error {
	p.checkpoints, p.existing = p.checkpoints[:0], p.existing[:0]
	for cp, err := range nilfs.AllCheckpoints(p, 0) {
		if err != nil {
			return err
		}
		p.checkpoints, p.existing = append(p.checkpoints, cp), append(p.existing, cp.No)
	}
	if len(p.existing) == 0 {
		return ondisk.Corruptf("the volume lists no checkpoint")
	}
	return nil
}

// delete deletes what it can of some checkpoints, and lists what remains.
func (p *pass) delete(nos []nilfs.CheckpointNo) error {
	if len(nos) == 0 {
		return nil
	}
	// The changed blocks of the cpfile have to fit beside the pass.
	slices.Sort(nos)
	cost, previous := 0, ondisk.BlockOff(0)
	for i, no := range nos {
		if block := p.geo.CheckpointSlot(no).Block; block != previous {
			if cost, previous = cost+1, block; cost > p.budget/4 {
				nos = nos[:i]
				break
			}
		}
	}
	p.budget -= cost
	err := p.DeleteCheckpoints(nos)
	if err != nil && !errors.Is(err, nilfs.ErrBusy) && !errors.Is(err, nilfs.ErrNoSpace) {
		return err
	}
	if err := p.listCheckpoints(); err != nil {
		return err
	}
	for _, no := range nos {
		if _, remains := slices.BinarySearch(p.existing, no); remains {
			p.busy[no] = true
		} else {
			p.result.Deleted++
		}
	}
	return nil
}

// clean frees the victims of a batch.
func (p *pass) clean(b *batch) error {
	if len(b.victims) == 0 {
		return nil
	}
	var plan nilfs.Pass
	protected := false
	for _, v := range b.victims {
		plan.Segments = append(plan.Segments, v.No)
		plan.Move = append(plan.Move, v.live...)
		plan.Free = append(plan.Free, v.dead...)
		protected = protected || v.Blocks > 0 && v.seq >= p.stat.Protected
	}
	slices.Sort(plan.Segments)
	slices.Sort(plan.Free)
	p.arrange(plan.Move)

	if protected {
		if err := p.Settle(); err != nil {
			return err
		}
	}
	stat, err := p.SegmentStat()
	if err != nil {
		return err
	}
	// The kernel checks neither of these.
	if b.cost() > p.room(stat)*3/2 || slices.ContainsFunc(b.victims, func(v *victim) bool { return v.Blocks > 0 && v.seq >= stat.Protected }) {
		return nil
	}
	if err := p.CleanSegments(plan); err != nil {
		return err
	}
	p.result.Cleaned = plan.Segments
	p.result.Moved = int64(len(plan.Move)) * int64(p.geo.BlockSize)
	return nil
}

// arrange puts blocks of about the same age together, the oldest first, and
// among those each file's blocks in order.
func (p *pass) arrange(blocks []ondisk.BlockInfo) {
	newest := p.existing.newest()
	class := func(b *ondisk.BlockInfo) int {
		if b.Checkpoint == 0 || b.Node {
			return -1 // metadata dies soonest
		}
		return bits.Len64(uint64(newest-min(b.Checkpoint, newest))) / 2
	}
	slices.SortFunc(blocks, func(a, b ondisk.BlockInfo) int {
		if order := cmp.Or(cmp.Compare(class(&b), class(&a)), cmp.Compare(a.Ino, b.Ino)); order != 0 {
			return order
		}
		if class(&a) < 0 {
			return cmp.Compare(a.Block, b.Block)
		}
		return cmp.Or(cmp.Compare(a.Offset, b.Offset), cmp.Compare(a.Checkpoint, b.Checkpoint))
	})
}

// reject sets a damaged segment aside. It passes on any other error.
func (p *pass) reject(no nilfs.SegmentNo, cause error) error {
	if !errors.Is(cause, nilfs.ErrCorrupt) {
		p.failed = append(p.failed, no)
		return fmt.Errorf("segment %d: %w", no, cause)
	}
	p.result.Damaged = append(p.result.Damaged, Damage{no, cause})
	if err := p.SetSegmentFlags(no, ondisk.SegmentDirty|ondisk.SegmentError); err != nil {
		return err
	}
	_, err := p.Sync()
	return err
}
