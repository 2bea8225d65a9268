package check

import (
	"slices"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// loadPast reads the cpfile. The head is in the result even if its entry is lost.
func (m *mender) loadPast() {
	head := m.head.Checkpoint
	entries, all := m.salvage(head, ondisk.CPFileIno, &m.head.Root.CPFile)
	if all.broken {
		m.lost(nil, "the block map of the cpfile was damaged, so checkpoints may be missing")
	}
	listed := m.listedSnapshots(entries)
	per := nilfs.CheckpointNo(m.g.CheckpointsPerBlock())
	var gone, stale []nilfs.CheckpointNo
	for _, e := range entries {
		first := nilfs.CheckpointNo(e.Key) * per
		for no := max(first, 1); no < first+per && no <= head; no++ {
			cp := ondisk.DecodeCheckpoint(m.read(e.Ptr)[m.g.CheckpointSlot(no).Byte:])
			plausible := cp.No == no || cp.No == 0 && cp.Flags == ondisk.CheckpointInvalid
			if !plausible {
				m.noteBadBlock(e.Ptr)
				cp = m.earlierSlot(e, no)
			}
			switch {
			case cp.No == no && listed.has(no) && (!plausible || m.doubtful(e.Ptr)):
				cp.Flags = cp.Flags&^ondisk.CheckpointInvalid | ondisk.CheckpointSnapshot
			case plausible || no == head:
			case cp.No != no:
				gone = append(gone, no)
			case cp.Valid() && !cp.Snapshot():
				stale = append(stale, no)
			}
			if cp.Valid() {
				m.past = append(m.past, cp)
			}
		}
	}
	if len(gone) > 0 {
		m.lost(nil, "the cpfile has lost its entries for these checkpoints: %s", runs(gone))
	}
	if len(stale) > 0 {
		m.lost(nil, "these checkpoints are back from an earlier copy of the cpfile, without any later mark as a snapshot: %s", runs(stale))
	}
	if len(m.past) == 0 || m.past[len(m.past)-1].No != head {
		// With a count that does not fit, the ifile is looked for by its lifetimes.
		cp := ondisk.Checkpoint{No: head, Time: m.head.Log.Time, IFile: ondisk.Inode{Sectors: 1}}
		if listed.has(head) {
			cp.Flags = ondisk.CheckpointSnapshot
		}
		m.past = append(m.past, cp)
	}
	if m.head.Lost != 0 {
		m.lost(nil, "all changes after checkpoint %d of %s, up to checkpoint %d, are lost",
			head, time.Unix(m.head.Log.Time, 0).UTC().Format(time.RFC3339), m.head.Lost)
	}
}

// listedSnapshots gives those that the header or another snapshot links to.
func (m *mender) listedSnapshots(cpfile []ondisk.Entry) bitset[nilfs.CheckpointNo] {
	listed, per := bitset[nilfs.CheckpointNo]{}, m.g.CheckpointsPerBlock()
	for _, e := range cpfile {
		block := m.read(e.Ptr)
		for i := range per {
			cp := ondisk.DecodeCheckpoint(block[i*m.g.CheckpointSize:])
			if no := nilfs.CheckpointNo(e.Key)*nilfs.CheckpointNo(per) + nilfs.CheckpointNo(i); no == 0 {
				header := ondisk.DecodeCPHeader(block)
				cp.Prev, cp.Next = header.Last, header.First
			} else if cp.No != no || !cp.Valid() || !cp.Snapshot() {
				continue
			}
			listed.add(cp.Prev)
			listed.add(cp.Next)
		}
	}
	return listed
}

// earlierSlot looks for a checkpoint in the replaced copies of its block.
func (m *mender) earlierSlot(current ondisk.Entry, no nilfs.CheckpointNo) ondisk.Checkpoint {
	for _, v := range slices.Backward(m.byIno[ondisk.CPFileIno]) {
		p := ondisk.Ptr(v)
		if p == current.Ptr || m.peek(v).identity != (identity{ino: ondisk.CPFileIno, offset: current.Key}) || m.doubtful(p) {
			continue
		}
		if cp := ondisk.DecodeCheckpoint(m.read(p)[m.g.CheckpointSlot(no).Byte:]); cp.No == no {
			return cp
		}
	}
	return ondisk.Checkpoint{Flags: ondisk.CheckpointInvalid}
}
