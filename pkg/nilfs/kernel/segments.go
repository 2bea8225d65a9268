package kernel

import (
	"fmt"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// SegmentStat implements nilfs.Control.
func (c *Client) SegmentStat() (nilfs.SegmentStat, error) {
	var s suStat
	if err := getSUStat.call(c, &s); err != nil {
		return nilfs.SegmentStat{}, err
	}
	return nilfs.SegmentStat{Segments: s.segments, Clean: s.clean, Dirty: s.dirty, WriteTime: time.Unix(s.writeTime, 0), Protected: s.protected}, nil
}

// Segments implements nilfs.Control.
func (c *Client) Segments(from nilfs.SegmentNo, limit int) ([]nilfs.Segment, error) {
	// Past the last segment the kernel invents entries.
	stat, err := c.SegmentStat()
	if err != nil || limit <= 0 || uint64(from) >= stat.Segments {
		return nil, err
	}
	infos, err := exchange(c, getSUInfo, make([]suInfo, min(uint64(limit), stat.Segments-uint64(from))), uint64(from), 0)
	if err != nil {
		return nil, err
	}
	list := make([]nilfs.Segment, len(infos))
	for i, info := range infos {
		list[i] = nilfs.Segment{No: from + nilfs.SegmentNo(i), Time: time.Unix(info.time, 0), Blocks: info.blocks, Flags: info.flags}
	}
	return list, nil
}

// inactive keeps the kernel from giving away a segment that it is writing.
func (c *Client) inactive(no nilfs.SegmentNo) error {
	switch found, err := c.Segments(no, 1); {
	case err != nil:
		return err
	case len(found) == 0:
		return fmt.Errorf("there is no segment %d: %w", no, unix.EINVAL)
	case found[0].Flags&ondisk.SegmentActive != 0:
		return fmt.Errorf("segment %d is active: %w", no, nilfs.ErrBusy)
	}
	return nil
}

// SetSegmentFlags implements nilfs.Control.
func (c *Client) SetSegmentFlags(no nilfs.SegmentNo, flags ondisk.SegmentFlags) error {
	if err := c.inactive(no); err != nil {
		return err
	}
	_, err := exchange(c, setSUInfo, []suUpdate{{no: no, fields: updateFlags, info: suInfo{flags: flags}}}, 0, 0)
	return err
}

// Lifetimes implements nilfs.Control.
func (c *Client) Lifetimes(blocks []nilfs.VBlockNo) ([]ondisk.DATEntry, error) {
	infos := make([]vInfo, len(blocks))
	for i, b := range blocks {
		infos[i].vblock = b
	}
	if _, err := exchange(c, getVInfo, infos, 0, 0); err != nil {
		return nil, err
	}
	entries := make([]ondisk.DATEntry, len(infos))
	for i, info := range infos {
		entries[i] = ondisk.DATEntry{Block: info.block, Start: info.life.start, End: info.life.end}
	}
	return entries, nil
}

func describeDAT(b ondisk.BlockInfo) bDesc {
	d := bDesc{ino: ondisk.DATIno, old: b.Block, offset: b.Offset}
	if b.Node {
		d.level = uint32(b.Level)
	}
	return d
}

// LocateDAT implements nilfs.Control.
func (c *Client) LocateDAT(blocks []ondisk.BlockInfo) ([]nilfs.BlockNo, error) {
	descs := make([]bDesc, len(blocks))
	for i, b := range blocks {
		// The kernel indexes an array by the level.
		if b.Node && (b.Level == 0 || b.Level >= ondisk.MaxLevel) {
			return nil, fmt.Errorf("no node of the DAT has level %d: %w", b.Level, unix.EINVAL)
		}
		descs[i] = describeDAT(b)
	}
	if _, err := exchange(c, getBDescs, descs, 0, 0); err != nil {
		return nil, err
	}
	places := make([]nilfs.BlockNo, len(descs))
	for i, d := range descs {
		places[i] = d.present
	}
	return places, nil
}

// CleanSegments implements nilfs.Control. The caller must leave room for what
// the pass writes: without it the kernel retries for ever.
func (c *Client) CleanSegments(pass nilfs.Pass) error {
	for _, no := range pass.Segments {
		if err := c.inactive(no); err != nil {
			return err
		}
	}
	files := make([]vDesc, 0, len(pass.Move))
	var dat []bDesc
	for _, b := range pass.Move {
		if b.Ino == ondisk.DATIno {
			dat = append(dat, describeDAT(b))
			continue
		}
		d := vDesc{ino: b.Ino, checkpoint: b.Checkpoint, vblock: b.VBlock, block: b.Block, offset: b.Offset}
		if b.Node {
			d.node = 1
		}
		files = append(files, d)
	}
	var pins runtime.Pinner
	defer pins.Unpin()
	// No periods: checkpoints are deleted before a pass is planned.
	args := [5]vector{vectorOf(&pins, files), vectorOf[period](&pins, nil), vectorOf(&pins, pass.Free), vectorOf(&pins, dat), vectorOf(&pins, pass.Segments)}
	if err := cleanSegments.call(c, &args); err != nil {
		return err
	}
	_, err := c.Sync()
	return err
}
