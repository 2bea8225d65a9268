package nilfs

import (
	"cmp"
	"errors"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// orphanSearchBlocks is how many blocks of the ifile a search for orphans looks at.
const orphanSearchBlocks = 4096

// freeStoredOrphans deletes the files that were open but without a name when
// the tree was stored. The format keeps no list of them. So that the search is
// bounded, it takes the parts of the ifile that changed last.
//
// Damage only ends the search: fsck deals with that.
func (t *Tree) freeStoredOrphans() error {
	if err := t.v.queue.Drain(); err != nil {
		return err
	}
	if err := t.findOrphans(); err != nil && !errors.Is(err, ErrCorrupt) {
		return err
	}
	return t.deleteOrphans()
}

// ifilePart is a node of the ifile or, at level 0, a block of it.
type ifilePart struct {
	ondisk.DATEntry
	key   BlockOff
	level int
}

func (t *Tree) findOrphans() error {
	v := t.v
	var parts []ifilePart // the newest last; a node is no older than what is under it
	left := orphanSearchBlocks
	add := func(level int, entries []ondisk.Entry) error {
		for _, e := range entries {
			life, err := v.dat.get(VBlockNo(e.Ptr))
			if err != nil {
				return err
			}
			parts = append(parts, ifilePart{life, e.Key, level})
		}
		left -= len(entries)
		slices.SortFunc(parts, func(a, b ifilePart) int {
			return cmp.Or(cmp.Compare(a.Start, b.Start), cmp.Compare(b.level, a.level))
		})
		return nil
	}
	root, err := ondisk.DecodeRoot(&t.ifile.BMap)
	if err == nil {
		err = add(root.Level-1, root.Entries)
	}
	for err == nil && len(parts) > 0 {
		p := parts[len(parts)-1]
		if parts = parts[:len(parts)-1]; p.level > 0 && left <= 0 {
			continue
		}
		var b ondisk.Node
		if _, err = v.checkPlace(p.Block); err == nil {
			b, err = v.metadataBlock(p.Block, ondisk.IFileIno)
		}
		if err != nil {
			return err
		} else if p.level == 0 {
			err = t.noteOrphans(p, b)
		} else if err = b.Check(p.level); err == nil {
			err = add(p.level-1, b.Entries())
		}
	}
	return err
}

func (t *Tree) noteOrphans(p ifilePart, block []byte) error {
	layout, verified := t.ifile.layout, false
	first, count := layout.EntriesIn(p.key)
	for n := max(first, uint64(ondisk.FirstUserIno)); n < first+count; n++ {
		inode := ondisk.DecodeInode(block[layout.Entry(n).Byte:])
		if inode.Links > 0 || inode.Mode == 0 {
			continue
		}
		if used, err := t.ifile.allocated(n); err != nil {
			return err
		} else if !used {
			continue
		}
		// A link count that has rotted to zero must not cost a file.
		if !verified {
			if err := t.v.verifyBlock(p.Block); err != nil {
				return err
			}
			verified = true
		}
		f, err := t.open(Ino(n), inode)
		if err == nil {
			err = f.checkMap()
		}
		if err != nil {
			return err
		}
		t.addOrphan(f.ino)
	}
	return nil
}

// checkMap reads all that deleting the file will.
func (f *file) checkMap() (err error) {
	scanErr := f.blocks.Scan(0, func(e ondisk.Entry) bool {
		var found ondisk.Ptr
		if _, err = f.locate(e.Ptr); err == nil {
			found, err = f.blocks.Get(e.Key)
		}
		if err == nil && found != e.Ptr {
			err = ondisk.Corruptf("B-tree has key %d out of order", e.Key)
		}
		return err == nil
	})
	return cmp.Or(err, scanErr)
}

// verifyBlock checks the log that contains a block against its checksum.
func (v *Volume) verifyBlock(at BlockNo) error {
	logs, segment := chain.NewReader(v.dev, v.geo), v.geo.SegmentOf(at)
	start, end := v.geo.SegmentRange(segment)
	for log, err := range logs.Segment(segment, uint32(end-start)) {
		if err != nil {
			return err
		}
		if at < log.End() {
			return logs.Verify(log)
		}
	}
	return ondisk.Corruptf("block %d lies in no log", at)
}
