package check

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// maxVersions is how many earlier versions of an inode are tried.
const maxVersions = 256

// keptCheckpoint is a checkpoint of the repaired volume.
type keptCheckpoint struct {
	ondisk.Checkpoint
	used func(nilfs.Ino) bool
}

// mendCheckpoints gives the checkpoints to keep, the new present last. The
// present and the snapshots are mended. The others stay if they need no mending.
func (m *mender) mendCheckpoints(every bool) []keptCheckpoint {
	m.loadPast()
	newest := m.past[len(m.past)-1]
	present, flawed := m.mendTree(newest, true)
	present.No, present.Flags, present.Time = m.nextNumber(), 0, time.Now().Unix()
	if m.reverted {
		m.past[len(m.past)-1].Flags |= ondisk.CheckpointSnapshot
		m.repaired(nil, "checkpoint %d is a snapshot, and holds the doubtful versions of the files that went back", newest.No)
	}
	kept := []keptCheckpoint{present}
	var ordinary []ondisk.Checkpoint
	for _, cp := range slices.Backward(m.past) {
		if cp.Snapshot() || every {
			mended, _ := m.mendTree(cp, false)
			kept = append(kept, mended)
		} else {
			ordinary = append(ordinary, cp)
		}
	}
	for _, cp := range kept {
		m.reach(cp, func(b *vblock) bool { return setIfZero(&b.accepted, true) })
	}
	clear(m.shapes[1]) // blocks have been invalidated since
	var dropped []nilfs.CheckpointNo
	for _, cp := range slices.Backward(ordinary) {
		s := survey{mender: m, no: cp.No, ino: ondisk.IFileIno, strict: true, used: m.usedIn(cp)}
		if (!flawed || cp.No != newest.No) && cp.IFile.Mode.Type() == ondisk.ModeRegular && cp.IFile.Links > 0 && s.whole(&cp.IFile) {
			kept = append(kept, keptCheckpoint{cp, s.used})
		} else {
			dropped = append(dropped, cp.No)
		}
	}
	if len(dropped) > 0 {
		m.lost(nil, "these ordinary checkpoints held damage and were deleted: %s", runs(dropped))
	}
	slices.SortFunc(kept, func(a, b keptCheckpoint) int { return cmp.Compare(a.No, b.No) })
	return kept
}

// setIfZero sets a field that is still zero, and reports whether it was.
func setIfZero[T comparable](field *T, value T) bool {
	var zero T
	if *field != zero {
		return false
	}
	*field = value
	return true
}

// runs lists ascending numbers, as in "1, 4 to 7".
func runs(nos []nilfs.CheckpointNo) string {
	var parts []string
	for i, start := 0, 0; i < len(nos); i++ {
		if i+1 < len(nos) && nos[i+1] == nos[i]+1 {
			continue
		}
		part := fmt.Sprint(nos[start])
		if i > start {
			part = fmt.Sprint(part, " to ", nos[i])
		}
		parts, start = append(parts, part), i+1
	}
	return strings.Join(parts, ", ")
}

// nextNumber passes over the numbers of lost checkpoints, since a record
// elsewhere may still name one.
func (m *mender) nextNumber() nilfs.CheckpointNo {
	last := m.head.Checkpoint
	raise := func(no nilfs.CheckpointNo) {
		if no < m.head.Checkpoint+1<<32 {
			last = max(last, no)
		}
	}
	for _, s := range m.head.Supers {
		if s.Err == nil {
			raise(s.LastCheckpoint)
		}
	}
	for _, log := range m.later {
		if log.Flags&ondisk.LogSuperRoot != 0 {
			raise(log.Checkpoint)
		}
	}
	return last + 1
}

// usedIn tells the allocated inodes of a checkpoint that is not mended.
func (m *mender) usedIn(cp ondisk.Checkpoint) func(nilfs.Ino) bool {
	layout := m.g.IFileLayout()
	return func(ino nilfs.Ino) bool {
		group, bit := layout.Locate(uint64(ino))
		p := m.lookUp(cp.No, ondisk.IFileIno, &cp.IFile, layout.Bitmap(group))
		return p != 0 && hasBit(m.read(p), bit)
	}
}

func hasBit(bitmap []byte, bit uint64) bool { return bitmap[bit/8]&(1<<(bit%8)) != 0 }

// inodesIn yields the root's and the users' slots in a block of an ifile.
func (n *inventory) inodesIn(e ondisk.Entry) iter.Seq2[nilfs.Ino, ondisk.Inode] {
	return func(yield func(nilfs.Ino, ondisk.Inode) bool) {
		layout, block := n.g.IFileLayout(), n.read(e.Ptr)
		first, count := layout.EntriesIn(e.Key)
		for i := first; i < first+count; i++ {
			if ino := nilfs.Ino(i); nameable(ino) && !yield(ino, ondisk.DecodeInode(block[layout.Entry(i).Byte:])) {
				return
			}
		}
	}
}

func nameable(ino nilfs.Ino) bool {
	return ino == nilfs.RootIno || ino >= ondisk.FirstUserIno && ino < maxNumber
}

// reach visits the blocks of a sound tree, and goes below those that enter accepts.
func (n *inventory) reach(cp keptCheckpoint, enter func(*vblock) bool) {
	n.reachFile(&cp.IFile, enter, func(e ondisk.Entry) {
		for ino, inode := range n.inodesIn(e) {
			if inode.Mode.HasBlocks() && cp.used(ino) {
				n.reachFile(&inode, enter, nil)
			}
		}
	})
}

func (n *inventory) reachFile(inode *ondisk.Inode, enter func(*vblock) bool, data func(ondisk.Entry)) {
	var descend func(level int, entries []ondisk.Entry)
	descend = func(level int, entries []ondisk.Entry) {
		for _, e := range entries {
			switch v := nilfs.VBlockNo(e.Ptr); {
			case n.peek(v).ino == 0 || !enter(n.slot(v)):
			case level > 1:
				if node := ondisk.Node(n.read(e.Ptr)); node.Check(level-1) == nil {
					descend(level-1, node.Entries())
				}
			case data != nil:
				data(e)
			}
		}
	}
	if root, err := ondisk.DecodeRoot(&inode.BMap); err == nil {
		descend(root.Level, root.Entries)
	}
}

// version is a file as an earlier checkpoint has it.
type version struct {
	ondisk.Inode
	no nilfs.CheckpointNo
}

// earlier gives the newest version of a file before the given checkpoint that
// is free of damage. It looks no further back than the file's creation.
func (m *mender) earlier(ino nilfs.Ino, before nilfs.CheckpointNo, trust trust, same func(*ondisk.Inode) bool) (version, bool) {
	slot := m.g.IFileLayout().Entry(uint64(ino))
	for range maxVersions {
		i, _ := slices.BinarySearchFunc(m.past, before, func(cp ondisk.Checkpoint, no nilfs.CheckpointNo) int { return cmp.Compare(cp.No, no) })
		if i == 0 {
			break
		}
		cp := &m.past[i-1]
		p := m.lookUp(cp.No, ondisk.IFileIno, &cp.IFile, slot.Block)
		if before = cp.No; p == 0 {
			continue
		}
		b := m.peek(nilfs.VBlockNo(p))
		if before = b.created; trust == verifiedOnly && m.doubtful(p) {
			continue
		}
		inode := ondisk.DecodeInode(m.read(p)[slot.Byte:])
		if inode.Links == 0 || !knownType(inode.Mode) || !same(&inode) {
			if b.invalid || m.doubtful(p) {
				continue
			}
			break
		}
		if s := (survey{mender: m, no: cp.No, ino: ino, strict: true, trust: trust}); !inode.Mode.HasBlocks() || s.whole(&inode) {
			return version{inode, cp.No}, true
		}
	}
	return version{}, false
}
