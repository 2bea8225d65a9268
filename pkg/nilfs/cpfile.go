package nilfs

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// cpfile is the table of checkpoints, with the list of snapshots in it.
type cpfile struct{ *file }

func (c cpfile) header() (ondisk.CPHeader, error) {
	b, err := c.block(0)
	if b == nil {
		return ondisk.CPHeader{}, orCorrupt(err, "the checkpoint file has no header")
	}
	return ondisk.DecodeCPHeader(b), nil
}

func orCorrupt(err error, message string) error {
	if err != nil {
		return err
	}
	return ondisk.Corruptf("%s", message)
}

func (c cpfile) editBlock(off BlockOff) ([]byte, error) {
	b, fresh, err := c.edit(off)
	for i := 0; fresh && i < c.v.geo.CheckpointsPerBlock(); i++ {
		if off > 0 || i > 0 {
			(&ondisk.Checkpoint{Flags: ondisk.CheckpointInvalid}).Encode(b[i*c.v.geo.CheckpointSize:])
		}
	}
	return b, err
}

func (c cpfile) updateHeader(change func(*ondisk.CPHeader)) error {
	b, err := c.editBlock(0)
	if err != nil {
		return err
	}
	h := ondisk.DecodeCPHeader(b)
	change(&h)
	h.Encode(b)
	return nil
}

func (c cpfile) get(no CheckpointNo) (ondisk.Checkpoint, error) {
	if no != 0 && no <= c.v.newest {
		s := c.v.geo.CheckpointSlot(no)
		b, err := c.block(s.Block)
		if err != nil {
			return ondisk.Checkpoint{}, err
		}
		if b != nil {
			if cp := ondisk.DecodeCheckpoint(b[s.Byte:]); cp.Valid() {
				return cp, nil
			}
		}
	}
	return ondisk.Checkpoint{}, fmt.Errorf("%w: %d", ErrNoCheckpoint, no)
}

func (c cpfile) update(no CheckpointNo, change func(*ondisk.Checkpoint)) error {
	s := c.v.geo.CheckpointSlot(no)
	b, err := c.editBlock(s.Block)
	if err != nil {
		return err
	}
	cp := ondisk.DecodeCheckpoint(b[s.Byte:])
	change(&cp)
	cp.Encode(b[s.Byte:])
	return nil
}

// count notes that a checkpoint came or went, and punches out an empty block.
func (c cpfile) count(no CheckpointNo, delta int) error {
	err := c.updateHeader(func(h *ondisk.CPHeader) { h.Checkpoints += uint64(delta) })
	first := no - no%CheckpointNo(c.v.geo.CheckpointsPerBlock())
	if err != nil || first == 0 {
		return err
	}
	var left uint32
	err = c.update(first, func(cp *ondisk.Checkpoint) {
		cp.BlockCount += uint32(delta)
		left = cp.BlockCount
	})
	if err != nil || left > 0 {
		return err
	}
	return c.punch(c.v.geo.CheckpointSlot(no).Block)
}

func (c cpfile) add(cp ondisk.Checkpoint) error {
	err := c.update(cp.No, func(slot *ondisk.Checkpoint) {
		cp.BlockCount = slot.BlockCount
		*slot = cp
	})
	if err != nil {
		return err
	}
	return c.count(cp.No, 1)
}

// link makes two snapshots neighbours. Zero stands for the ends of the list.
func (c cpfile) link(prev, next CheckpointNo) (err error) {
	if prev == 0 {
		err = c.updateHeader(func(h *ondisk.CPHeader) { h.First = next })
	} else {
		err = c.update(prev, func(cp *ondisk.Checkpoint) { cp.Next = next })
	}
	if err != nil {
		return err
	}
	if next == 0 {
		return c.updateHeader(func(h *ondisk.CPHeader) { h.Last = prev })
	}
	return c.update(next, func(cp *ondisk.Checkpoint) { cp.Prev = prev })
}

// snapshot reads a member of the list, and checks that the list ascends there.
func (c cpfile) snapshot(no CheckpointNo) (ondisk.Checkpoint, error) {
	cp, err := c.get(no)
	if isMissing(err) || err == nil && (!cp.Snapshot() || cp.Prev >= no || cp.Next != 0 && cp.Next <= no) {
		err = ondisk.Corruptf("the list of snapshots is broken at checkpoint %d", no)
	}
	return cp, err
}

// neighbours gives the snapshots between which no belongs: prev < no <= next.
func (c cpfile) neighbours(no CheckpointNo) (prev, next CheckpointNo, err error) {
	h, err := c.header()
	if err != nil || no <= h.First {
		return 0, h.First, err
	}
	if cp, err := c.snapshot(no - 1); err == nil {
		return no - 1, cp.Next, nil
	}
	for prev = h.Last; prev >= no; {
		cp, err := c.snapshot(prev)
		if err != nil {
			return 0, 0, err
		}
		prev, next = cp.Prev, prev
	}
	return prev, next, nil
}

func (c cpfile) markSnapshot(no CheckpointNo) error {
	prev, next, err := c.neighbours(no)
	if err != nil {
		return err
	}
	return inOrder(
		func() error { return c.link(prev, no) },
		func() error { return c.link(no, next) },
		func() error {
			return c.update(no, func(cp *ondisk.Checkpoint) { cp.Flags |= ondisk.CheckpointSnapshot })
		},
		func() error { return c.updateHeader(func(h *ondisk.CPHeader) { h.Snapshots++ }) },
	)
}

func (c cpfile) unmarkSnapshot(no CheckpointNo) error {
	old, err := c.snapshot(no)
	if err != nil {
		return err
	}
	return inOrder(
		func() error { return c.link(old.Prev, old.Next) },
		func() error {
			return c.update(no, func(cp *ondisk.Checkpoint) {
				cp.Flags &^= ondisk.CheckpointSnapshot
				cp.Prev, cp.Next = 0, 0
			})
		},
		func() error { return c.updateHeader(func(h *ondisk.CPHeader) { h.Snapshots-- }) },
	)
}

func describe(no CheckpointNo, cp *ondisk.Checkpoint) Checkpoint {
	return Checkpoint{
		No: no, Time: time.Unix(cp.Time, 0), Snapshot: cp.Snapshot(), Minor: cp.Flags&ondisk.CheckpointMinor != 0,
		NewBlocks: cp.NewBlocks, Blocks: cp.Blocks, Inodes: cp.Inodes,
	}
}

// CheckpointStat implements Control.
func (v *Volume) CheckpointStat() (stat CheckpointStat, err error) {
	err = v.view(func() error {
		h, err := v.cpfile.header()
		stat = CheckpointStat{Newest: max(v.newest, v.head.Lost), Checkpoints: h.Checkpoints, Snapshots: h.Snapshots}
		return err
	})
	return stat, err
}

// Checkpoints implements Control.
func (v *Volume) Checkpoints(from CheckpointNo, limit int) (list []Checkpoint, err error) {
	err = v.view(func() (err error) {
		list, err = v.cpfile.list(from, limit)
		return err
	})
	return list, err
}

func (c cpfile) list(from CheckpointNo, limit int) (list []Checkpoint, readErr error) {
	v := c.v
	per := CheckpointNo(v.geo.CheckpointsPerBlock())
	scanErr := c.blocks.Scan(BlockOff(from/per), func(e ondisk.Entry) bool {
		var b []byte
		if b, readErr = c.block(e.Key); b == nil {
			return false
		}
		first := CheckpointNo(e.Key) * per
		for no := max(from, first, 1); no < first+per && no <= v.newest && len(list) < limit; no++ {
			if cp := ondisk.DecodeCheckpoint(b[v.geo.CheckpointSlot(no).Byte:]); cp.Valid() {
				list = append(list, describe(no, &cp))
			}
		}
		return len(list) < limit
	})
	return list, cmp.Or(readErr, scanErr)
}

// Snapshots implements Control.
func (v *Volume) Snapshots(from CheckpointNo, limit int) (list []Checkpoint, err error) {
	err = v.view(func() error {
		_, no, err := v.cpfile.neighbours(from)
		for err == nil && no != 0 && len(list) < limit {
			var cp ondisk.Checkpoint
			if cp, err = v.cpfile.snapshot(no); err == nil {
				list = append(list, describe(no, &cp))
			}
			no = cp.Next
		}
		return err
	})
	return list, err
}

// NewestSnapshot gives the zero Checkpoint if there is no snapshot. Its cost does not grow with their number.
func (v *Volume) NewestSnapshot() (newest Checkpoint, err error) {
	err = v.view(func() error {
		h, err := v.cpfile.header()
		if err != nil || h.Last == 0 {
			return err
		}
		cp, err := v.cpfile.snapshot(h.Last)
		if err == nil {
			newest = describe(h.Last, &cp)
		}
		return err
	})
	return newest, err
}

// SetSnapshot implements Control.
func (v *Volume) SetSnapshot(no CheckpointNo, snapshot bool) error {
	need := shrinking
	if !snapshot {
		need = freeing
	}
	return v.change(need, func() error {
		cp, err := v.cpfile.get(no)
		switch {
		case err != nil || cp.Snapshot() == snapshot:
			return err
		case snapshot:
			return v.cpfile.markSnapshot(no)
		case v.readers[no] > 0:
			return fmt.Errorf("%w: snapshot %d is being read", ErrBusy, no)
		}
		return v.cpfile.unmarkSnapshot(no)
	})
}

// DeleteCheckpoints implements Control.
func (v *Volume) DeleteCheckpoints(nos []CheckpointNo) error {
	var busy error
	for batch := range slices.Chunk(nos, ondisk.MinBlocksPerSegment) {
		err := v.change(freeing, func() error {
			for _, no := range batch {
				cp, err := v.cpfile.get(no)
				switch {
				case isMissing(err):
				case err != nil:
					return err
				case cp.Snapshot() || no == v.newest || v.readers[no] > 0:
					busy = fmt.Errorf("%w: checkpoint %d is a snapshot, the newest or being read", ErrBusy, no)
				default:
					if err := v.cpfile.remove(no); err != nil {
						return err
					}
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return busy
}

func (c cpfile) remove(no CheckpointNo) error {
	if err := c.update(no, func(cp *ondisk.Checkpoint) { cp.Flags |= ondisk.CheckpointInvalid }); err != nil {
		return err
	}
	return c.count(no, -1)
}
