package pool

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// DefaultHistoryLimit is the most that a volume's history borrows, unless its settings say otherwise.
const DefaultHistoryLimit Amount = "200%"

// Loan is what a volume's image has beyond the size that its record entitles it
// to. Nothing else records it, so no crash can leave the two in disagreement.
type Loan struct {
	// Due is that size.
	Due int64
	// Borrowed bytes come back when the pool needs them. Charged ones are held by
	// files, snapshots or minHistory, and stay until those let them go.
	Borrowed, Charged int64
	// Limit is the most that the two may come to.
	Limit int64
}

// Size gives the size of the image.
func (l Loan) Size() int64 { return l.Due + l.Borrowed + l.Charged }

// ErrCharged means that a volume holds room that was only lent to it.
var ErrCharged = errors.New("holds room that it borrowed for history")

// Refusal gives an error that wraps ErrCharged if part of the loan is charged.
func (l Loan) Refusal() error {
	if l.Charged == 0 {
		return nil
	}
	return fmt.Errorf("the volume %w: its files, snapshots and minHistory take %s more than the claim and its reserve. "+
		"It gets no more snapshots or loans until you delete some of them, or expand the claim", ErrCharged, display.Bytes(l.Charged))
}

// LoanFor works out a loan from an image's size and geometry, and from the bytes
// in it that cannot give way.
func (v Volume) LoanFor(size int64, g ondisk.Geometry, held int64) Loan {
	l := Loan{Due: v.Settings.ImageSize(v.Size, g), Limit: v.LoanLimit()}
	if size <= l.Due {
		l.Due = size
		return l
	}
	// An image cannot be packed to the last block.
	needed := volume.Budget{Bytes: held + max(held/50, minRoom)}.ImageSize(g)
	l.Charged = min(max(needed-l.Due, 0), size-l.Due)
	l.Borrowed = size - l.Due - l.Charged
	return l
}

// LoanLimit gives the most that the volume may borrow.
func (v Volume) LoanLimit() int64 {
	// Whoever can make a pod can make an inline volume, and files could keep what that borrowed.
	if v.Inline != "" || v.Shared() || v.Settings.History == 0 {
		return 0
	}
	return cmp.Or(v.Settings.HistoryLimit, DefaultHistoryLimit).Of(v.Size)
}

// Loan gives a volume's loan, by the cleaner's last measure of what it holds.
func (v View) Loan(record Volume) (Loan, error) {
	if record.Shared() {
		return Loan{}, nil
	}
	image := v.Image(record.Key)
	info, err := os.Stat(string(image))
	if err != nil {
		return Loan{}, err
	}
	if size, _ := record.Settings.layout(record.Size); size == info.Size() {
		return Loan{Due: size, Limit: record.LoanLimit()}, nil
	}
	sb, size, err := image.Superblock()
	if err != nil {
		return Loan{}, err
	}
	return record.LoanFor(size, sb.Geometry(), v.Status(record.Key).Held()), nil
}

// Credit gives how much more the volume could borrow from a pool that has so much to spare.
func (l Loan) Credit(spare int64) int64 {
	if l.Charged > 0 {
		return 0
	}
	return max(min(l.Limit-l.Borrowed, spare), 0)
}

// Credit gives how much more a volume could borrow now, and 0 if that cannot be told.
func (v View) Credit(key ids.Key) int64 {
	record, err := v.Volume(key)
	if err != nil {
		return 0
	}
	loan, _ := v.Loan(record)
	lending, _ := v.Lending()
	return loan.Credit(lending.Spare)
}

// Debt is what one volume can give back to the pool's disk.
type Debt struct {
	Volume
	Bytes int64
	// Kept says that the volume is deleted, and that all of it is the loan.
	Kept bool
}

// Debts lists the volumes that can give something back.
func (p *Pool) Debts() (debts []Debt) {
	p.mu.Lock()
	for _, e := range p.volumes {
		if e.hasImage() {
			debts = append(debts, e.debt())
		}
	}
	p.mu.Unlock()
	for i := range debts {
		debts[i].Bytes, _ = p.returnable(debts[i])
	}
	return slices.DeleteFunc(debts, func(d Debt) bool { return d.Bytes <= 0 })
}

func (e *entry) hasImage() bool { return e.err == nil && !e.Shared() }

// debt lacks its Bytes.
func (e *entry) debt() Debt { return Debt{Volume: e.Volume, Kept: e.deleted && e.unreferenced()} }

// returnable also reports whether the image has no more than its due, charged or not.
func (p *Pool) returnable(d Debt) (bytes int64, debtless bool) {
	image := p.Image(d.Key)
	var st unix.Stat_t
	if unix.Stat(string(image), &st) != nil {
		return 0, false
	}
	// Most images have no loan, and are spared the lock.
	if due, _ := d.Settings.layout(d.Size); !d.Kept && st.Size == due && st.Blocks*512 < due+minSegment {
		return 0, true
	}
	image.WhileUncut(func() { bytes = p.measureDebt(d) })
	return bytes, false
}

// minSegment is the least by which an image is cut, at the default geometry.
const minSegment = 256 << 10

func (p *Pool) measureDebt(d Debt) int64 {
	var st unix.Stat_t
	if unix.Stat(string(p.Image(d.Key)), &st) != nil {
		return 0
	}
	allocated := min(st.Blocks*512, st.Size)
	if d.Kept {
		return allocated
	}
	loan, err := p.View().Loan(d.Volume)
	if err != nil || loan.Borrowed == 0 {
		return 0
	}
	// Nothing can shrink an image that is mounted so that it is never written.
	if stage, err := p.Stage(d.Key); err != nil || mount.Options(stage.Options).NoRecovery() {
		return 0
	}
	return min(loan.Borrowed, allocated-loan.Due-loan.Charged)
}

// Lent gives the bytes that the pool's disk would get back if every loan were called in.
func (p *Pool) Lent() int64 { return p.lentToOthers("") }

func (p *Pool) lentToOthers(key ids.Key) (bytes int64) {
	for _, d := range p.Debts() {
		if d.Key != key {
			bytes += d.Bytes
		}
	}
	return bytes
}
