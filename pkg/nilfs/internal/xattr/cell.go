package xattr

import (
	"bytes"
	"hash/maphash"
	"math"
	"math/bits"
	"syscall"
)

const (
	unit        = 64
	headerBytes = 2 * unit
	cellHeader  = 12
	// A cell has unit<<class bytes, and keeps its class.
	classes  = 13
	maxSet   = unit<<(classes-1) - cellHeader
	maxKnown = 4096
)

// cellNo is the place of a cell in the file of sets, in units.
type cellNo uint32

func (no cellNo) offset() int64 { return int64(no) * unit }

// cell is the start of a place for one set.
type cell struct {
	refs uint32
	// link is the length of the set, or without references the next free cell of the class.
	link  uint32
	class uint32
}

func (c cell) bytes() int64 { return unit << c.class }

func (c cell) encode() []byte {
	return le.AppendUint32(le.AppendUint32(le.AppendUint32(nil, c.refs), c.link), c.class)
}

// Known finds a set by its hash. What it lacks is only stored once more.
type Known map[uint64]cellNo

var seed = maphash.MakeSeed()

func (k Known) note(set []byte, no cellNo) {
	if len(k) >= maxKnown {
		clear(k)
	}
	k[maphash.Bytes(seed, set)] = no
}

func (s Store) cell(no cellNo) (cell, error) {
	var b [cellHeader]byte
	if err := s.Sets.Read(b[:], no.offset()); err != nil {
		return cell{}, err
	}
	c := cell{le.Uint32(b[:]), le.Uint32(b[4:]), le.Uint32(b[8:])}
	if no.offset() < headerBytes || c.class >= classes || no.offset()+c.bytes() > s.Sets.Length() ||
		c.refs > 0 && (c.link == 0 || cellHeader+int64(c.link) > c.bytes()) {
		return c, damagedf("cell %d is malformed", no)
	}
	return c, nil
}

// content gives nil for a free cell.
func (s Store) content(no cellNo) (cell, []byte, error) {
	c, err := s.cell(no)
	if err != nil || c.refs == 0 {
		return c, nil, err
	}
	set := make([]byte, c.link)
	return c, set, s.Sets.Read(set, no.offset()+cellHeader)
}

func (s Store) used(no cellNo) (cell, []byte, error) {
	c, set, err := s.content(no)
	if err == nil && set == nil {
		err = damagedf("an entry leads to the free cell %d", no)
	}
	return c, set, err
}

// acquire gives a reference to a cell with the set, or 0 for an empty set.
func (s Store) acquire(set []byte) (cellNo, error) {
	h, err := s.header()
	if err != nil || len(set) == 0 {
		return 0, err
	}
	var c cell
	var stored []byte
	no := s.Known[maphash.Bytes(seed, set)]
	if no != 0 {
		if c, stored, err = s.content(no); err != nil {
			return 0, err
		}
	}
	if bytes.Equal(stored, set) && c.refs < math.MaxUint32 {
		c.refs++
		err = s.Sets.Write(c.encode(), no.offset())
	} else {
		no, err = s.add(&h, set)
	}
	if h.users++; err != nil {
		return 0, err
	}
	return no, s.setHeader(h)
}

func (s Store) add(h *header, set []byte) (cellNo, error) {
	c := cell{refs: 1, link: uint32(len(set)), class: uint32(bits.Len(uint(cellHeader+len(set)-1) / unit))}
	no, end := h.free[c.class], s.Sets.Length()
	switch {
	case no != 0:
		free, err := s.cell(no)
		if err != nil {
			return 0, err
		} else if free.refs > 0 || free.class != c.class {
			return 0, damagedf("cell %d is not free, or of another size", no)
		}
		h.free[c.class] = cellNo(free.link)
	case end%unit != 0 || end < headerBytes:
		return 0, damagedf("the file of sets has %d bytes", end)
	case end/unit > math.MaxUint32:
		return 0, syscall.E2BIG
	default:
		no = cellNo(end / unit)
		if err := s.Sets.Resize(end + c.bytes()); err != nil {
			return 0, err
		}
	}
	s.Known.note(set, no)
	return no, s.Sets.Write(append(c.encode(), set...), no.offset())
}

func (s Store) release(no cellNo) error {
	h, err := s.header()
	if err != nil || no == 0 {
		return err
	}
	c, err := s.cell(no)
	switch {
	case err != nil:
		return err
	case c.refs == 0 || h.users < uint64(c.refs):
		return damagedf("cell %d has a wrong count", no)
	case h.users == 1:
		return s.dropSets()
	}
	if h.users, c.refs = h.users-1, c.refs-1; c.refs == 0 {
		c.link, h.free[c.class] = uint32(h.free[c.class]), no
	}
	if err := s.Sets.Write(c.encode(), no.offset()); err != nil {
		return err
	}
	return s.setHeader(h)
}
