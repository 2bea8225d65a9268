package check

import (
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

func (c *checker) loadSUFile() file {
	f, _ := c.loadMetadata(&subject{ino: ondisk.SUFileIno}, &c.head.Root.SUFile)
	return f
}

func (c *checker) usage(sufile file, no nilfs.SegmentNo) ondisk.SegmentUsage {
	b := c.at(sufile, c.g.SegmentSlot(no))
	if b == nil {
		return ondisk.SegmentUsage{}
	}
	return ondisk.DecodeSegmentUsage(b)
}

func (c *checker) checkSUFile(sufile file) {
	s := &subject{ino: ondisk.SUFileIno}
	b := c.at(sufile, ondisk.Slot{})
	if b == nil {
		c.problem(s, "the header is missing")
		return
	}
	var clean, dirty uint64
	for no := range nilfs.SegmentNo(c.g.Segments) {
		u := c.usage(sufile, no)
		if u.Flags == 0 {
			clean++
		} else if u.Flags&ondisk.SegmentDirty != 0 {
			dirty++
		}
		if u.Flags&ondisk.SegmentError != 0 {
			c.needsCleanup = true
			c.note(s, "segment %d is set aside after an error", no)
		}
		if start, end := c.g.SegmentRange(no); nilfs.BlockNo(u.Blocks) > end-start {
			c.problem(s, "segment %d claims %d blocks, more than it has", no, u.Blocks)
		}
	}
	if h := ondisk.DecodeSUHeader(b); h.Clean != clean || h.Dirty != dirty {
		c.problem(s, "%d segments are clean and %d dirty, but the header says %d and %d", clean, dirty, h.Clean, h.Dirty)
	}
	log := c.head.Log
	current, next := c.g.SegmentOf(log.Start), c.g.SegmentOf(log.Next)
	start, _ := c.g.SegmentRange(current)
	if u := c.usage(sufile, current); u.Flags&ondisk.SegmentDirty == 0 || start+nilfs.BlockNo(u.Blocks) != log.End() {
		c.problem(s, "segment %d has flags %#x and %d blocks, but the newest log ends after %d", current, u.Flags, u.Blocks, log.End()-start)
	}
	if !c.g.Contains(log.Next) || next == current || c.usage(sufile, next).Flags&ondisk.SegmentDirty == 0 {
		c.problem(s, "segment %d is to be written next, but is not set aside for that", next)
	}
}
