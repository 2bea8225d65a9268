package nilfs

import (
	"sync"
)

const (
	primeBytes = 1 << 20
	// primeAlign lets the zeros go to the device directly.
	primeAlign = 4096
	// primeAfter logs in a row of less than smallLogBytes look like a database at work.
	primeAfter, smallLogBytes = 16, 128 << 10
)

var primeZeros = sync.OnceValue(func() []byte { return make([]byte, primeBytes) })

// primer makes small synced logs cheaper in a part of a Sparse device that was
// never written. There each flush has to record in the host's file system that
// more blocks contain data, which doubles its cost. So zeros are written ahead.
type primer struct {
	smallLogs int
	end       int64 // of what is primed in the segment being written
}

func (p *primer) note(logBytes int) {
	if p.smallLogs++; logBytes >= smallLogBytes {
		p.smallLogs = 0
	}
}

// prime stays within the rest of the segment being written, where nothing is live.
func (w *logWriter) prime() error {
	dev, sparse := w.v.dev.(Sparse)
	from := ceilDiv(w.v.geo.Offset(w.pos), primeAlign) * primeAlign
	if !sparse || w.begun || w.primer.smallLogs < primeAfter || from < w.primer.end {
		return nil
	}
	to := min(from+primeBytes, w.v.geo.Offset(w.pos+BlockNo(w.rest()))&^(primeAlign-1))
	if w.primer.end = to; from >= to || dev.NextHole(from) >= to {
		return nil
	}
	return w.v.queue.Write(from, primeZeros()[:to-from], nil)
}
