package pool

import (
	"maps"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

// recountEvery is how long an image can have grown unnoticed, as by the resize command.
const recountEvery = time.Minute

// debtors follows which volumes may have a debt, so that not every image has to be looked at.
type debtors struct {
	// suspects had one at the last count, or have changed since. Pool.mu guards them.
	suspects map[ids.Key]bool

	counting sync.Mutex
	// recounted is when all were suspects, and lastLoan what noteLoan had said by then.
	recounted, lastLoan time.Time
}

// lentToSuspects is Lent, at a cost that grows with the debtors and not with all volumes.
func (p *Pool) lentToSuspects() (bytes int64) {
	p.debtors.counting.Lock()
	defer p.debtors.counting.Unlock()
	for _, d := range p.takeSuspects() {
		returnable, debtless := p.returnable(d)
		if bytes += returnable; !debtless {
			p.suspect(d.Key)
		}
	}
	return bytes
}

func (p *Pool) takeSuspects() (debts []Debt) {
	d := &p.debtors
	info, err := p.owner.Stat()
	p.mu.Lock()
	defer p.mu.Unlock()
	keys := maps.Keys(d.suspects)
	if err != nil {
		keys = maps.Keys(p.volumes)
	} else if !info.ModTime().Equal(d.lastLoan) || time.Since(d.recounted) > recountEvery {
		keys, d.recounted, d.lastLoan = maps.Keys(p.volumes), time.Now(), info.ModTime()
	}
	d.suspects = map[ids.Key]bool{}
	for key := range keys {
		if e := p.volumes[key]; e != nil && e.hasImage() {
			debts = append(debts, e.debt())
			// A deleted volume becomes a debt when its last snapshot goes.
			if e.deleted {
				d.suspects[key] = true
			}
		}
	}
	return debts
}

// suspect follows every change of a volume's record, and every growth of its image in this process.
func (p *Pool) suspect(key ids.Key) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.debtors.suspects[key] = true
}

// noteLoan tells the pool's owner, from any process, that some image has grown. It needs no free space.
func (v View) noteLoan() {
	_ = os.Chtimes(filepath.Join(string(v), lockFile), time.Time{}, time.Now()) // recountEvery covers a failure
}
