package check

import (
	"fmt"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// source says what a planned block is to contain: given bytes, else those of
// another block, else entries of the DAT.
type source struct {
	content   []byte
	from      nilfs.BlockNo
	datOffset nilfs.BlockOff
}

type plannedLog struct {
	chain.Log
	summary     []byte
	description ondisk.SummaryWriter
	payload     []source
}

// planner lays one transaction out in spare segments before any of it is
// written. Where those run out it goes on in imaginary ones, to count them.
type planner struct {
	g        ondisk.Geometry
	spare    []nilfs.SegmentNo
	index    int // of the current segment in spare
	pos, end nilfs.BlockNo
	header   ondisk.Summary
	logs     []*plannedLog
}

func newPlanner(g ondisk.Geometry, spare []nilfs.SegmentNo, seq nilfs.Seq, no nilfs.CheckpointNo, now int64) *planner {
	return &planner{g: g, spare: spare, index: -1, header: ondisk.Summary{Seq: seq, Checkpoint: no, Time: now, Blocks: 1}}
}

func (p *planner) segment(index int) nilfs.SegmentNo {
	if index < len(p.spare) {
		return p.spare[index]
	}
	return nilfs.SegmentNo(p.g.Segments) + nilfs.SegmentNo(index)
}

// shortfall is how many more segments the plan needs, the next one included.
func (p *planner) shortfall() int { return p.index + 2 - len(p.spare) }

func (p *planner) open() *plannedLog {
	if p.end-p.pos < ondisk.MinLogBlocks {
		p.index++
		p.header.Seq++
		p.pos, p.end = p.g.SegmentRange(p.segment(p.index))
		p.header.Next, _ = p.g.SegmentRange(p.segment(p.index + 1))
	}
	log := &plannedLog{Log: chain.Log{Summary: p.header, Start: p.pos}, summary: make([]byte, p.g.BlockSize)}
	log.description = ondisk.NewSummaryWriter(log.summary)
	p.logs = append(p.logs, log)
	p.pos++
	return log
}

func (p *planner) add(info ondisk.BlockInfo, s source) nilfs.BlockNo {
	if p.pos == p.end || !p.logs[len(p.logs)-1].description.Add(info) {
		p.open().description.Add(info)
	}
	return p.grow(s)
}

func (p *planner) addRoot(block []byte) {
	if p.pos == p.end {
		p.open()
	}
	p.grow(source{content: block})
}

func (p *planner) grow(s source) nilfs.BlockNo {
	log := p.logs[len(p.logs)-1]
	log.payload = append(log.payload, s)
	log.Blocks++
	p.pos++
	return p.pos - 1
}

// finish gives the segment in which the volume's log is to go on.
func (p *planner) finish() nilfs.SegmentNo {
	p.logs[0].Flags |= ondisk.LogBegin
	p.logs[len(p.logs)-1].Flags |= ondisk.LogEnd | ondisk.LogSuperRoot
	return p.segment(p.index + 1)
}

// write writes the logs. The super root lands last, so a search that finds it
// finds all.
func (p *planner) write(dev nilfs.Device, fill func([]byte, source) error) error {
	var buf []byte
	for _, log := range p.logs {
		size := p.g.BlockSize
		buf = slices.Grow(buf[:0], log.Blocks*size)[:log.Blocks*size]
		copy(buf, log.summary)
		for i, s := range log.payload {
			if err := fill(buf[(i+1)*size:][:size], s); err != nil {
				return err
			}
		}
		log.Files, log.Bytes = log.description.Files, log.description.Bytes
		p.g.SealLog(buf, log.Summary)
		var err error
		if log.Flags&ondisk.LogSuperRoot != 0 {
			err = writeDurably(dev, buf, p.g.Offset(log.Start))
		} else {
			_, err = dev.WriteAt(buf, p.g.Offset(log.Start))
		}
		if err != nil {
			return fmt.Errorf("writing the log at block %d: %w", log.Start, err)
		}
	}
	return nil
}
