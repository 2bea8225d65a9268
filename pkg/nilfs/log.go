package nilfs

import (
	"io"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const (
	maxLogBytes = 1 << 20
	// busyLogs is about how many are in memory while the device is behind.
	busyLogs = 12
)

// log is a log in memory. Its summary is always one block, so the place of a
// payload block is known as soon as it is added.
type log struct {
	start   BlockNo
	buf     []byte
	summary ondisk.SummaryWriter
	header  ondisk.Summary
	// metadata counts the blocks that the volume itself will read.
	metadata int
}

// logged is a block in a log that has not been sealed yet.
type logged struct {
	at   BlockNo
	data []byte
}

// logWriter appends blocks to the volume as logs.
type logWriter struct {
	v             *Volume
	segment, next SegmentNo
	seq           Seq     // of segment
	pos           BlockNo // the first block that no log has taken

	open      *log
	closed    []*log // waiting to be sealed
	deferSeal bool   // seal nothing yet: blocks in closed logs may still change

	kind  ondisk.LogFlags // of the logs being written
	begun bool            // a transaction has logs but no end yet
	// fenced is a segment before which everything is durable by the time the
	// queue gets to the next write.
	fenced Seq

	primer primer

	lastRoot  rootLog
	newBlocks uint64 // since the newest checkpoint
	writeTime int64  // of the last log that no cleaner wrote
}

// rootLog is what a superblock needs to find a super root.
type rootLog struct {
	start BlockNo
	seq   Seq
}

func (w *logWriter) resume(head *chain.Head) error {
	g, last := head.Geometry, head.Log
	w.segment, w.next, w.seq, w.pos = g.SegmentOf(last.Start), g.SegmentOf(last.Next), last.Seq, last.End()
	w.fenced, w.lastRoot, w.writeTime = last.Seq, rootLog{last.Start, last.Seq}, head.Root.WriteTime
	if !w.v.opts.ReadOnly && (uint64(w.next) >= g.Segments || w.next == w.segment) {
		return ondisk.Corruptf("the log at block %d goes on in segment %d", last.Start, w.next)
	}
	return nil
}

func (w *logWriter) active(s SegmentNo) bool { return s == w.segment || s == w.next }

// rest is the number of blocks left in the segment being written.
func (w *logWriter) rest() int {
	_, end := w.v.geo.SegmentRange(w.segment)
	return int(end - w.pos)
}

// maxBlocks is the size of the largest log. A summary block cannot describe
// more than an eighth as many blocks as it has bytes.
func (w *logWriter) maxBlocks() int {
	return max(min(maxLogBytes/w.v.blockSize, w.v.blockSize/8, w.v.geo.BlocksPerSegment), ondisk.MinBlocksPerSegment)
}

// shift moves on to the next segment. No log may be open.
func (w *logWriter) shift() error {
	next, err := w.v.sufile.allocate()
	if err != nil {
		return err
	}
	w.segment, w.next = w.next, next
	w.pos, _ = w.v.geo.SegmentRange(w.segment)
	w.seq++
	w.primer.end = 0
	w.v.verifier.segmentsChanged()
	return nil
}

func (w *logWriter) openLog() error {
	if w.rest() < ondisk.MinLogBlocks {
		if err := w.shift(); err != nil {
			return err
		}
	}
	v := w.v
	w.open = &log{start: w.pos, buf: v.logBuffers.Get()[:0], header: ondisk.Summary{Flags: w.kind, Seq: w.seq, Checkpoint: v.nextNewest()}}
	w.open.header.Next, _ = v.geo.SegmentRange(w.next)
	w.open.summary = ondisk.NewSummaryWriter(w.grow().data)
	if !w.begun {
		w.open.header.Flags |= ondisk.LogBegin
	}
	w.begun = true
	return nil
}

// grow adds a block to the open log.
func (w *logWriter) grow() logged {
	l, n := w.open, len(w.open.buf)
	l.buf = l.buf[:n+w.v.blockSize]
	w.v.cache.forget(w.pos)
	w.pos++
	w.newBlocks++
	return logged{w.pos - 1, l.buf[n:]}
}

func (w *logWriter) hasRoom() bool {
	return w.open != nil && w.rest() > 0 && len(w.open.buf) < w.maxBlocks()*w.v.blockSize
}

// rotate closes the open log, if any, and opens another.
func (w *logWriter) rotate() error {
	if w.open != nil {
		if err := w.closeLog(0); err != nil {
			return err
		}
		if !w.deferSeal {
			if err := w.seal(); err != nil {
				return err
			}
			w.v.queue.Start()
		}
	}
	return w.openLog()
}

// append adds a payload block, which the caller fills before the next call.
func (w *logWriter) append(info ondisk.BlockInfo) (logged, error) {
	if !w.hasRoom() || !w.open.summary.Add(info) {
		if err := w.rotate(); err != nil {
			return logged{}, err
		}
		w.open.summary.Add(info)
	}
	if info.Node || info.Ino < ondisk.FirstUserIno {
		w.open.metadata++
	}
	return w.grow(), nil
}

// appendRoot ends the transaction with a block for the super root.
func (w *logWriter) appendRoot() (logged, error) {
	if !w.hasRoom() {
		if err := w.rotate(); err != nil {
			return logged{}, err
		}
	}
	root := w.grow()
	w.lastRoot, w.newBlocks = rootLog{w.open.start, w.seq}, 0
	return root, w.closeLog(ondisk.LogEnd | ondisk.LogSuperRoot)
}

func (w *logWriter) closeLog(flags ondisk.LogFlags) error {
	l, now := w.open, w.v.opts.Now().Unix()
	l.header.Flags |= flags
	l.header.Time, l.header.Blocks = now, int(w.pos-l.start)
	l.header.Files, l.header.Bytes = l.summary.Files, l.summary.Bytes
	w.open, w.closed, w.begun = nil, append(w.closed, l), flags&ondisk.LogEnd == 0
	if w.kind != ondisk.LogCleaner {
		w.writeTime = now
	}
	start, _ := w.v.geo.SegmentRange(w.segment)
	return w.v.sufile.set(w.segment, ondisk.SegmentUsage{Time: now, Blocks: uint32(w.pos - start), Flags: ondisk.SegmentDirty})
}

// seal gives the closed logs their checksums and queues them.
func (w *logWriter) seal() error {
	v := w.v
	for ; len(w.closed) > 0; w.closed = w.closed[1:] {
		l := w.closed[0]
		v.geo.SealLog(l.buf, l.header)
		v.checker.note(l.start, l.buf)
		// The kernel's recovery steps over a torn log to the next segment and
		// believes what it finds there. So a log that ends a transaction must
		// not land before the earlier segments have.
		if l.header.Flags&ondisk.LogEnd != 0 && l.header.Seq != w.fenced {
			v.queue.Barrier()
			w.fenced = l.header.Seq
		}
		if err := v.queue.WriteVia(w.wayFor(l), v.geo.Offset(l.start), l.buf, func() { v.logBuffers.Put(l.buf) }); err != nil {
			return err
		}
		w.primer.note(len(l.buf))
	}
	w.closed = nil
	return w.prime()
}

// wayFor leaves a log in the host's page cache if much of it is metadata. What
// outgrows the volume's own cache is then read again without a wait for the disk.
func (w *logWriter) wayFor(l *log) io.WriterAt {
	if dev, ok := w.v.dev.(interface{ cached(Device) io.WriterAt }); ok && 4*l.metadata > l.header.Blocks {
		return dev.cached(w.v.dev)
	}
	return w.v.dev
}

// readPending fills p, a part of one block, if that block has not reached the
// device yet.
func (w *logWriter) readPending(p []byte, off int64) bool {
	from := func(l *log) bool {
		at := off - w.v.geo.Offset(l.start)
		found := at >= 0 && at < int64(len(l.buf))
		if found {
			copy(p, l.buf[at:])
		}
		return found
	}
	if w.open != nil && from(w.open) {
		return true
	}
	for _, l := range w.closed {
		if from(l) {
			return true
		}
	}
	return w.v.queue.ReadPending(p, off)
}
