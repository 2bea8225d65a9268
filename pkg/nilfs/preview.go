package nilfs

import (
	"errors"
	"fmt"
	"sync"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/redo"
)

const previewPage = 4096

// preview is a device as its recovery would leave it, which lets a read-only
// volume show what the redo log has. It keeps all writes in memory.
type preview struct {
	base   Device
	supers [2]chain.Super // of base
	newest CheckpointNo   // of base

	mu    sync.RWMutex
	pages map[int64]*[previewPage]byte
}

// showRedo gives a read-only volume the changes that only the redo log has.
func (v *Volume) showRedo(size int64) error {
	if v.opts.NoRecovery || v.head.Loss() != nil || v.present.damage != nil {
		return nil
	}
	b, err := findBacklog(v.dev, v.head)
	if err == nil && b.records.Len() > 0 {
		if err = v.openPreview(b.records, size); errors.Is(err, ErrCorrupt) && !errors.Is(err, ErrRedoLost) {
			err = fmt.Errorf("%w: %w", ErrRedoLost, err)
		}
	}
	if errors.Is(err, ErrRedoLost) || errors.Is(err, ErrNoSpace) {
		v.present.damage, err = err, nil
	}
	return err
}

// openPreview recovers the volume in memory, and goes on from there.
func (v *Volume) openPreview(records redo.Records, size int64) error {
	p := &preview{base: v.dev, supers: chain.ReadSupers(v.dev, size), newest: v.newest, pages: map[int64]*[previewPage]byte{}}
	w := newVolume(p, v.head.Super(), Options{Manual: true, Now: v.opts.Now})
	w.mu.Lock()
	err := w.load(v.head)
	if err == nil {
		err = w.startWriting(size, backlog{records: records})
	}
	if err == nil {
		err = w.settle(true)
	}
	w.release()
	w.mu.Unlock()
	if err != nil {
		return err
	}
	head, err := chain.Find(p, size)
	if err != nil {
		return err
	}
	v.dev, v.preview = p, p
	return v.load(head)
}

// refreshPreview goes over to the real device once a writer has recovered that.
func (v *Volume) refreshPreview(size int64) error {
	p, same := v.preview, true
	for i, now := range chain.ReadSupers(p.base, size) {
		same = same && now.Superblock == p.supers[i].Superblock
	}
	if same {
		return nil
	}
	for no := range v.readers {
		if no > p.newest {
			return fmt.Errorf("%w: the volume was recovered while checkpoint %d was read from its redo log; try again", ErrBusy, no)
		}
	}
	head, err := chain.Salvage(p.base, size)
	if err != nil {
		return err
	}
	v.awaitReads()
	v.dev, v.preview = p.base, nil
	return v.load(head)
}

// eachPage cuts b at the edges of pages.
func eachPage(b []byte, off int64, visit func(page int64, skip int, part []byte) error) error {
	for len(b) > 0 {
		skip := int(off % previewPage)
		n := min(len(b), previewPage-skip)
		if err := visit(off/previewPage, skip, b[:n]); err != nil {
			return err
		}
		b, off = b[n:], off+int64(n)
	}
	return nil
}

func (p *preview) ReadAt(b []byte, off int64) (int, error) {
	n, err := p.base.ReadAt(b, off)
	p.mu.RLock()
	defer p.mu.RUnlock()
	return n, errors.Join(err, eachPage(b[:n], off, func(page int64, skip int, part []byte) error {
		if written := p.pages[page]; written != nil {
			copy(part, written[skip:])
		}
		return nil
	}))
}

func (p *preview) WriteAt(b []byte, off int64) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(b), eachPage(b, off, func(page int64, skip int, part []byte) error {
		if p.pages[page] == nil {
			p.pages[page] = new([previewPage]byte)
			if len(part) < previewPage {
				if _, err := p.base.ReadAt(p.pages[page][:], page*previewPage); err != nil {
					return err
				}
			}
		}
		copy(p.pages[page][skip:], part)
		return nil
	})
}

func (*preview) Flush() error { return nil }

func (p *preview) Size() (int64, error) { return p.base.Size() }
