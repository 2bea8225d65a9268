// Package memdev is a sparse device in memory, for tests.
package memdev

import (
	"errors"
	"io"
	"maps"
	"os"
	"sync"
)

const pageSize = 16 << 10

// Op is a kind of request.
type Op int

// The kinds of request.
const (
	Read Op = iota
	Write
	Flush
)

// Device implements nilfs.Device.
type Device struct {
	mu    sync.Mutex
	size  int64
	pages map[int64][]byte
	own   map[int64]bool // pages that no clone shares
	hook  func(op Op, off int64, p []byte) error
}

// New makes a device of zeros.
func New(size int64) *Device {
	return &Device{size: size, pages: map[int64][]byte{}, own: map[int64]bool{}}
}

// Clone gives a cheap, independent copy without the hook.
func (d *Device) Clone() *Device {
	d.mu.Lock()
	defer d.mu.Unlock()
	clear(d.own)
	return &Device{size: d.size, pages: maps.Clone(d.pages), own: map[int64]bool{}}
}

// Hook has fn called before each request, one at a time. An error from it
// fails the request.
func (d *Device) Hook(fn func(op Op, off int64, p []byte) error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.hook = fn
}

func (d *Device) request(op Op, off int64, p []byte, onPage func(page int64, at int, part []byte)) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.hook != nil {
		if err := d.hook(op, off, p); err != nil {
			return 0, err
		}
	}
	if off < 0 || off+int64(len(p)) > d.size {
		return 0, io.ErrUnexpectedEOF
	}
	for rest := p; len(rest) > 0; {
		at := int(off % pageSize)
		n := min(len(rest), pageSize-at)
		onPage(off/pageSize, at, rest[:n])
		rest, off = rest[n:], off+int64(n)
	}
	return len(p), nil
}

// ReadAt implements io.ReaderAt.
func (d *Device) ReadAt(p []byte, off int64) (int, error) {
	return d.request(Read, off, p, func(page int64, at int, part []byte) {
		if b := d.pages[page]; b != nil {
			copy(part, b[at:])
		} else {
			clear(part)
		}
	})
}

// WriteAt implements io.WriterAt.
func (d *Device) WriteAt(p []byte, off int64) (int, error) {
	return d.request(Write, off, p, func(page int64, at int, part []byte) {
		copy(d.ownPage(page)[at:], part)
	})
}

func (d *Device) ownPage(page int64) []byte {
	if !d.own[page] {
		b := make([]byte, pageSize)
		copy(b, d.pages[page])
		d.pages[page], d.own[page] = b, true
	}
	return d.pages[page]
}

// Flush does nothing but call the hook.
func (d *Device) Flush() error {
	_, err := d.request(Flush, 0, nil, nil)
	return err
}

// Size gives the size in bytes.
func (d *Device) Size() (int64, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.size, nil
}

// Truncate changes the size, as for a file.
func (d *Device) Truncate(size int64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.size = size
	clear(d.ownPage(size / pageSize)[size%pageSize:])
	for page := range d.pages {
		if page > size/pageSize {
			delete(d.pages, page)
			delete(d.own, page)
		}
	}
	return nil
}

// Save writes the device to a new sparse file.
func (d *Device) Save(path string) (err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Truncate(d.size), f.Close()) }()
	for page, b := range d.pages {
		if _, err := f.WriteAt(b, page*pageSize); err != nil {
			return err
		}
	}
	return nil
}
