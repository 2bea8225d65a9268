package check

import (
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// cpTotals adds up the cpfile in ascending order.
type cpTotals struct {
	found ondisk.CPHeader
	next  nilfs.CheckpointNo // the snapshot that the list leads to
}

// checkCPFile gives the older checkpoints whose trees are to be checked.
func (c *checker) checkCPFile(cpfile file, every bool) (past []nilfs.CheckpointNo) {
	s := &subject{ino: ondisk.CPFileIno}
	b := c.at(cpfile, ondisk.Slot{})
	if b == nil {
		c.problem(s, "the header is missing")
		return nil
	}
	header := ondisk.DecodeCPHeader(b)
	totals := cpTotals{next: header.First}
	per := c.g.CheckpointsPerBlock()
	for _, m := range cpfile {
		block := c.block(m.block)
		if block == nil {
			return nil
		}
		var valid uint32
		for i := range per {
			no := nilfs.CheckpointNo(m.offset)*nilfs.CheckpointNo(per) + nilfs.CheckpointNo(i)
			cp := ondisk.DecodeCheckpoint(block[i*c.g.CheckpointSize:])
			if no == 0 || !cp.Valid() {
				continue
			}
			valid++
			if c.checkCheckpoint(s, &totals, no, &cp) && no != c.head.Checkpoint && (every || cp.Snapshot()) {
				past = append(past, no)
			}
		}
		if count := ondisk.DecodeCheckpoint(block).BlockCount; m.offset > 0 && count != valid {
			c.problem(s, "the block at offset %d holds %d checkpoints, but says %d", m.offset, valid, count)
		}
	}
	if found := totals.found; found.Checkpoints != header.Checkpoints || found.Snapshots != header.Snapshots {
		c.problem(s, "there are %d checkpoints and %d snapshots, but the header says %d and %d", found.Checkpoints, found.Snapshots, header.Checkpoints, header.Snapshots)
	}
	if totals.next != 0 || header.Last != totals.found.Last {
		c.problem(s, "the list of snapshots does not end at the last snapshot, %d", totals.found.Last)
	}
	return past
}

// checkCheckpoint reports whether a slot that is in use can be a checkpoint.
func (c *checker) checkCheckpoint(s *subject, totals *cpTotals, no nilfs.CheckpointNo, cp *ondisk.Checkpoint) bool {
	totals.found.Checkpoints++
	if cp.No != no || no > c.head.Checkpoint {
		c.problem(s, "slot %d holds checkpoint %d, and the newest is %d", no, cp.No, c.head.Checkpoint)
		return false
	}
	if cp.Snapshot() {
		if totals.next != no || cp.Prev != totals.found.Last {
			c.problem(s, "the list of snapshots is broken between %d and %d", totals.found.Last, no)
		}
		totals.found.Snapshots++
		totals.found.Last, totals.next = no, cp.Next
	}
	return true
}
