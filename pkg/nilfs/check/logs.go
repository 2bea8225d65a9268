package check

import (
	"math/bits"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// summaries is what the logs of the dirty segments say, at a little over four
// bytes for each block.
type summaries struct {
	fingerprints  map[nilfs.SegmentNo][]fingerprint // by block, from the segment's start
	suspect       bitset[nilfs.BlockNo]             // in a log that is damaged
	named         bitset[nilfs.VBlockNo]            // found where the DAT says
	datMismatches subject                           // for disagreements with the DAT
	replayed      map[nilfs.Ino]bool                // files that recovery will write to
}

func newSummaries() summaries {
	return summaries{
		fingerprints: map[nilfs.SegmentNo][]fingerprint{}, suspect: bitset[nilfs.BlockNo]{}, named: bitset[nilfs.VBlockNo]{},
		datMismatches: subject{ino: ondisk.DATIno}, replayed: map[nilfs.Ino]bool{},
	}
}

// fingerprint stands for what a summary says of a block. Zero is nothing.
type fingerprint uint32

func fingerprintOf(b ondisk.BlockInfo) fingerprint {
	kind := uint64(b.Level) << 1
	if b.Node {
		kind |= 1
	}
	const golden = 0x9e3779b97f4a7c15
	h := uint64(golden)
	for _, field := range [...]uint64{uint64(b.Ino), uint64(b.VBlock), uint64(b.Offset), kind} {
		hi, lo := bits.Mul64(h^field, golden)
		h = hi ^ lo
	}
	return max(fingerprint(h>>32^h), 1)
}

func (c *checker) described(b nilfs.BlockNo) fingerprint {
	segment := c.g.SegmentOf(b)
	start, _ := c.g.SegmentRange(segment)
	if fingerprints := c.summaries.fingerprints[segment]; uint64(b-start) < uint64(len(fingerprints)) {
		return fingerprints[b-start]
	}
	return 0
}

// written gives what the sufile says was written of each dirty segment.
func (c *checker) written(sufile file) (ranges []byteRange) {
	for no := range nilfs.SegmentNo(c.g.Segments) {
		usage := c.usage(sufile, no)
		if c.stopped() {
			return nil
		}
		if usage.Flags&ondisk.SegmentDirty != 0 && usage.Blocks > 0 {
			start, end := c.g.SegmentRange(no)
			ranges = append(ranges, byteRange{c.g.Offset(start), c.g.Offset(min(end, start+nilfs.BlockNo(usage.Blocks)))})
		}
	}
	return ranges
}

func (c *checker) scanLogs(sufile file) {
	ranges := c.written(sufile)
	w := newWindow(c.dev, slices.Clone(ranges))
	defer w.close()
	logs := chain.NewReader(w, c.g)
	var infos []ondisk.BlockInfo
	for _, s := range ranges {
		if c.stopped() {
			return
		}
		start, end := nilfs.BlockNo(s.start/int64(c.g.BlockSize)), nilfs.BlockNo(s.end/int64(c.g.BlockSize))
		no := c.g.SegmentOf(start)
		fingerprints := make([]fingerprint, end-start)
		c.summaries.fingerprints[no] = fingerprints
		next := start
		for log, err := range logs.Segment(no, uint32(end-start)) {
			if err != nil {
				c.suspectBlocks(no, next, end, err)
				break
			}
			next = log.End()
			infos = c.checkLog(logs, log, infos[:0])
			for _, info := range infos {
				fingerprints[info.Block-start] = fingerprintOf(info)
				c.checkNamed(info)
			}
		}
	}
	c.checkReplay(logs)
}

// checkLog appends to infos what the log's summary says, if it is whole.
func (c *checker) checkLog(logs *chain.Reader, log chain.Log, infos []ondisk.BlockInfo) []ondisk.BlockInfo {
	c.report.Logs++
	segment := c.g.SegmentOf(log.Start)
	if int64(log.Seq-c.head.Log.Seq) > 0 {
		c.problem(nil, "segment %d: the log at block %d is newer than the newest checkpoint", segment, log.Start)
	}
	infos, err := logs.Blocks(infos, log)
	if err != nil {
		infos = infos[:0]
	} else if err = logs.Verify(log); err == nil && log.Flags&ondisk.LogSuperRoot != 0 {
		_, err = logs.SuperRoot(log)
	}
	if err != nil {
		c.suspectBlocks(segment, log.Start, log.End(), err)
	}
	return infos
}

// suspectBlocks records all of [start, end) as suspect, since a checksum cannot
// tell which block is wrong.
func (c *checker) suspectBlocks(segment nilfs.SegmentNo, start, end nilfs.BlockNo, err error) {
	if !c.damaged(err) {
		return
	}
	c.problem(nil, "segment %d: %v", segment, err)
	for b := start; b < end; b++ {
		c.summaries.suspect.add(b)
	}
}

// checkNamed compares a summary with the DAT. A cleaner frees the virtual
// blocks that the summaries of its victims name, so a second mention of one
// would cost live data.
func (c *checker) checkNamed(info ondisk.BlockInfo) {
	if info.Ino == ondisk.DATIno {
		return
	}
	entry, ok := c.translate(info.VBlock)
	if !ok || entry.Block != info.Block {
		c.problem(&c.summaries.datMismatches, "the summary of block %d names virtual block %d, which is free or elsewhere", info.Block, info.VBlock)
		return
	}
	c.summaries.named.add(info.VBlock)
	if info.Ino != ondisk.CPFileIno && info.Ino != ondisk.SUFileIno && info.Checkpoint != entry.Start {
		c.problem(&c.summaries.datMismatches, "virtual block %d starts at checkpoint %d, but its summary says %d", info.VBlock, entry.Start, info.Checkpoint)
	}
}

func (c *checker) checkReplay(logs *chain.Reader) {
	if n := len(c.head.Replay); n > 0 {
		c.note(nil, "%d data-sync logs follow the newest checkpoint; the next mount applies them", n)
	}
	for _, log := range c.head.Replay {
		infos, err := logs.Blocks(nil, log)
		if c.damaged(err) {
			c.problem(nil, "data-sync log: %v", err)
		}
		for _, info := range infos {
			c.summaries.replayed[info.Ino] = true
		}
	}
}
