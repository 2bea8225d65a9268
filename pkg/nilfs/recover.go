package nilfs

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/redo"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// findReplayed notes where the data-sync logs contain newer blocks of the
// present tree. Reads look there first, so they need no recovery.
func (v *Volume) findReplayed() error {
	logs := chain.NewReader(v.dev, v.geo)
	replayed := map[Ino]map[BlockOff]BlockNo{}
	var infos []ondisk.BlockInfo
	for _, log := range v.head.Replay {
		var err error
		if infos, err = logs.Blocks(infos[:0], log); err != nil {
			return err
		}
		for _, info := range infos {
			if info.Node {
				continue
			}
			if replayed[info.Ino] == nil {
				replayed[info.Ino] = map[BlockOff]BlockNo{}
			}
			replayed[info.Ino][info.Offset] = info.Block
		}
	}
	v.present.replayed = replayed
	return nil
}

// startWriting flags the volume as in use, after recovering it if need be.
func (v *Volume) startWriting(size int64, b backlog) error {
	v.supers.place(v.geo, size)
	// The head may so far be in the page cache only, left by a killed writer.
	if err := v.dev.Flush(); err != nil {
		return fmt.Errorf("flushing the device: %w", err)
	}
	if v.opts.Grow && v.geo.SegmentsIn(size) > v.geo.Segments {
		if err := checkSegments(v.geo, size); err != nil {
			return err
		}
		if err := v.grow(size); err != nil {
			return err
		}
	}
	if !v.head.Clean() || len(v.head.Replay)+b.records.Len() > 0 || v.newest != v.head.Super().LastCheckpoint {
		if err := v.recover(b.records); err != nil {
			return fmt.Errorf("recovering the volume: %w", err)
		}
	}
	// The superblocks name the mount that the redo log belongs to, so they name
	// the next only when the log is done with.
	if b.header.Open() {
		if err := redo.Finish(b.log, b.header.Mount); err != nil {
			return err
		}
	}
	sb := &v.supers.template
	sb.MountTime = v.opts.Now().Unix()
	sb.MountCount++
	return inOrder(v.startRecording, func() error { return v.settle(false) })
}

// recover prepares a checkpoint that contains the data-sync logs' blocks, and no
// files that were open but deleted. It makes the redo log's records durable.
//
// Logs of any later sequence number may have landed before the crash. Lest a
// future recovery take them for new ones, writing goes on in a fresh segment
// under a number that none of them can have. Only the superblocks lead there,
// so a crash before they are written leaves all as it was.
func (v *Volume) recover(records redo.Records) error {
	w, su := &v.log, &v.sufile
	// A resize changes the superblocks and the counts in two steps.
	h, err := su.header()
	if err == nil && h.Clean+h.Dirty != v.geo.Segments {
		err = su.recount(v.geo.Segments)
	}
	if err != nil {
		return err
	}
	nextHasData := false
	for _, log := range v.head.Replay {
		if s := v.geo.SegmentOf(log.Start); s != w.segment {
			nextHasData = true
			if err := su.set(s, ondisk.SegmentUsage{Flags: ondisk.SegmentDirty}); err != nil {
				return err
			}
		}
	}
	if nextHasData {
		if w.next, err = su.allocate(); err != nil {
			return err
		}
	}
	w.seq += Seq(v.geo.Segments)
	if err := inOrder(w.shift, v.replay, func() error { return v.replayRedo(records) }); err != nil {
		return err
	}
	if v.opts.Held != nil {
		return v.present.deleteOrphans() // the search for the others waits for Close
	}
	return v.present.freeStoredOrphans()
}

func (v *Volume) replay() error {
	t := v.present
	replayed := t.replayed
	t.replayed = nil
	for _, ino := range slices.Sorted(maps.Keys(replayed)) {
		for _, off := range slices.Sorted(maps.Keys(replayed[ino])) {
			f, err := t.regular(ino)
			if errors.Is(err, syscall.ENOENT) {
				break // it had lost its last name
			} else if err != nil {
				return fmt.Errorf("inode %d of a data-sync log: %w", ino, err)
			}
			if off >= f.blockCount() {
				break
			}
			t.touch(f)
			b, _, err := f.makeDirty(off, false)
			if err != nil {
				return err
			}
			if err := v.readBlock(b, replayed[ino][off], ino); err != nil {
				return err
			}
			if err := v.spill(); err != nil {
				return err
			}
		}
	}
	return nil
}
