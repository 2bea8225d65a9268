package chain

import (
	"cmp"
	"errors"
	"io"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// No volume counts this far, and counting on from here would soon overflow.
const maxSeq, maxCheckpoint = 1 << 62, 1 << 47

// Salvage is Find for a device whose newest checkpoint may be damaged. If so,
// it searches the segments for the newest whole one, and sets Lost.
func Salvage(r io.ReaderAt, size int64) (*Head, error) {
	h, err := Find(r, size)
	found := err == nil
	if found && h.Lost == 0 || !found && (!errors.Is(err, ondisk.ErrCorrupt) || h.Supers[h.Chosen].Err != nil) {
		return h, err
	}
	if !found {
		h.Chosen = 0
		if a, b := &h.Supers[0], &h.Supers[1]; b.Err == nil && (a.Err != nil || a.anomalies() > b.anomalies()) {
			h.Chosen = 1
		}
	}
	h.Geometry = h.Super().Geometry()
	s := search{logs: NewReader(r, h.Geometry), bySeq: map[ondisk.Seq]ondisk.SegmentNo{}}
	log, root, searchErr := s.newestWhole(h)
	switch {
	case searchErr != nil:
		return h, searchErr
	case log.Checkpoint == 0 || found && log.Checkpoint <= h.Checkpoint:
		return h, err
	}
	h.Log, h.Root, h.Checkpoint, h.Searched = log, root, log.Checkpoint, true
	err = h.walkOn(s.logs)
	h.noteLost()
	return h, err
}

// walkOn is walk from a head whose Root is known to be good. It stays there if
// the logs lead to a bad one.
func (h *Head) walkOn(logs *Reader) error {
	further := *h
	err := further.walk(logs)
	if err == nil {
		further.Root, err = logs.SuperRoot(further.Log)
	}
	if err == nil {
		*h = further
	} else if errors.Is(err, ondisk.ErrCorrupt) {
		h.Replay, err = nil, nil
	}
	return err
}

// Unverified gives the head that the newer superblock leads to, whatever the
// payload of its log matches.
func (h Head) Unverified(r io.ReaderAt) (_ *Head, err error) {
	if a, b := &h.Supers[0], &h.Supers[1]; b.Err == nil && (a.Err != nil || b.LastCheckpoint > a.LastCheckpoint) {
		h.Chosen = 1
	} else if h.Chosen = 0; a.Err != nil {
		return nil, ondisk.Corruptf("neither superblock is usable")
	}
	sb := h.Super()
	h.Geometry, h.Checkpoint, h.Lost = sb.Geometry(), sb.LastCheckpoint, 0
	logs := NewReader(r, h.Geometry)
	if h.Log, err = logs.described(sb.LastLog); err != nil {
		return nil, err
	}
	if h.Root, err = logs.SuperRoot(h.Log); err != nil {
		return nil, err
	} else if h.Log.Seq != sb.LastSeq || h.Log.Flags&ondisk.LogSuperRoot == 0 {
		return nil, ondisk.Corruptf("the log at block %d is not the superblock's", sb.LastLog)
	}
	err = h.walkOn(logs)
	return &h, err
}

// Scan lists the logs with a whole summary that a segment's last use left in
// it. It steps over whatever lies between them.
func (r *Reader) Scan(s ondisk.SegmentNo) (logs []Log, err error) {
	start, end := r.g.SegmentRange(s)
	for at, batch := start, 1; at < end; {
		n := min(int(end-at), batch)
		b, err := r.read(at, n)
		if err != nil {
			return nil, err
		}
		i := 0
		for i < n && !ondisk.StartsLog(b[i*r.g.BlockSize:]) {
			i++
		}
		if at += ondisk.BlockNo(i); i == n {
			batch = verifyChunk / r.g.BlockSize
			continue
		}
		log, err := r.described(at)
		switch batch = 1; {
		case errors.Is(err, ondisk.ErrCorrupt):
			at++
		case err != nil:
			return nil, err
		case len(logs) > 0 && log.Seq != logs[0].Seq:
			return logs, nil
		default:
			logs, at = append(logs, log), log.End()
		}
	}
	return logs, nil
}

// described reads a header and checks the summary, but not the payload.
func (r *Reader) described(at ondisk.BlockNo) (Log, error) {
	log, err := r.Header(at)
	if err == nil {
		_, err = r.Blocks(nil, log)
	}
	if err == nil && (log.Seq >= maxSeq || log.Checkpoint >= maxCheckpoint) {
		err = ondisk.Corruptf("log at block %d has impossible numbers", at)
	}
	return log, err
}

// search looks through the segments from the newest down, so that it reads
// little more than the first block of the others.
type search struct {
	logs  *Reader
	bySeq map[ondisk.Seq]ondisk.SegmentNo
}

// order finds the sequence number of each segment, and gives them descending.
func (s *search) order(h *Head) (seqs []ondisk.Seq, err error) {
	g := h.Geometry
	headless := map[ondisk.SegmentNo]bool{}
	led := []ondisk.BlockNo{h.Supers[0].LastLog, h.Supers[1].LastLog}
	for no := range ondisk.SegmentNo(g.Segments) {
		start, _ := g.SegmentRange(no)
		switch log, err := s.logs.described(start); {
		case errors.Is(err, ondisk.ErrCorrupt):
			headless[no] = true
		case err != nil:
			return nil, err
		default:
			s.bySeq[log.Seq], seqs, led = no, append(seqs, log.Seq), append(led, log.Next)
		}
	}
	// A segment that something leads to may have lost its first log alone.
	for _, at := range led {
		if no := g.SegmentOf(at); headless[no] {
			delete(headless, no)
			logs, err := s.logs.Scan(no)
			if err != nil {
				return nil, err
			}
			if len(logs) > 0 {
				s.bySeq[logs[0].Seq], seqs = no, append(seqs, logs[0].Seq)
			}
		}
	}
	slices.SortFunc(seqs, func(a, b ondisk.Seq) int { return cmp.Compare(b, a) })
	return slices.Compact(seqs), nil
}

// newestWhole gives the newest log with a super root whose transaction has all
// its logs. Failing that, the super root's own log will do.
func (s *search) newestWhole(h *Head) (best Log, bestRoot ondisk.SuperRoot, err error) {
	seqs, err := s.order(h)
	if err != nil {
		return best, bestRoot, err
	}
	var last, after Log // the end of the transaction being followed back, and the log just seen
	var root ondisk.SuperRoot
	for _, seq := range seqs {
		logs, err := s.logs.Scan(s.bySeq[seq])
		if err != nil {
			return best, bestRoot, err
		}
		for _, log := range slices.Backward(logs) {
			if log.Flags&ondisk.LogSuperRoot != 0 {
				last = log
				root, err = s.logs.SuperRoot(log)
			} else if err = nil; last.Checkpoint == 0 || !s.adjacent(log, after) {
				last = Log{}
				continue
			}
			if after = log; err == nil {
				err = s.logs.Verify(log)
			}
			switch {
			case errors.Is(err, ondisk.ErrCorrupt):
				last = Log{}
			case err != nil:
				return best, bestRoot, err
			case log.Flags&ondisk.LogBegin != 0 && last.Checkpoint != 0:
				return last, root, nil
			case best.Checkpoint == 0:
				best, bestRoot = last, root
			}
		}
	}
	return best, bestRoot, nil
}

func (s *search) adjacent(log, next Log) bool {
	g := s.logs.g
	if log.Seq == next.Seq {
		return log.End() == next.Start
	}
	_, end := g.SegmentRange(g.SegmentOf(log.Start))
	start, _ := g.SegmentRange(g.SegmentOf(next.Start))
	return log.Seq+1 == next.Seq && next.Start == start && end-log.End() <= ondisk.MinLogBlocks
}
