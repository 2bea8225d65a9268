package xattr

import (
	"errors"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Check reads the whole store, and gives the first fault. Entries of files that are gone are none.
func (s Store) Check() error {
	h, err := s.header()
	if err != nil {
		return err
	}
	refs, users := map[cellNo]uint32{}, uint64(0)
	err = s.scanAll(func(_ ondisk.Ino, e entry) error {
		if e.set != 0 {
			refs[e.set]++
			users++
		}
		return nil
	})
	if err != nil {
		return err
	}
	free, err := s.checkCells(refs)
	switch {
	case err != nil:
		return err
	case len(refs) > 0:
		return damagedf("entries lead to %d places where no cell starts", len(refs))
	case users != h.users:
		return damagedf("%d entries have a set, but it counts %d", users, h.users)
	}
	for class, no := range h.free {
		for no != 0 {
			c, found := free[no]
			if !found || int(c.class) != class {
				return damagedf("cell %d does not belong in a list of free ones", no)
			}
			delete(free, no)
			no = cellNo(c.link)
		}
	}
	if len(free) > 0 {
		return damagedf("%d free cells are in no list", len(free))
	}
	return nil
}

// checkCells takes each cell out of refs, and gives the free ones.
func (s Store) checkCells(refs map[cellNo]uint32) (map[cellNo]cell, error) {
	free, ended := map[cellNo]cell{}, [classes]bool{}
	for no := cellNo(headerBytes / unit); no.offset() < s.Sets.Length(); {
		c, set, err := s.content(no)
		if err == nil {
			_, err = decode(set)
		}
		switch {
		case err != nil:
			return nil, err
		case c.refs != refs[no]:
			return nil, damagedf("%d entries lead to cell %d, but it counts %d", refs[no], no, c.refs)
		case c.refs > 0:
		case c.link == 0 && ended[c.class]: // or a huge hole would be read to its end
			return nil, damagedf("cell %d is the second to end a list of free ones", no)
		default:
			free[no], ended[c.class] = c, ended[c.class] || c.link == 0
		}
		delete(refs, no)
		no += cellNo(c.bytes() / unit)
	}
	return free, nil
}

// Salvage is all that can still be read of a store.
type Salvage struct {
	entries map[ondisk.Ino]entry
	sets    map[cellNo][]byte
	// Lost are the files whose attributes cannot be.
	Lost []Key
}

// Salvage reads each set that an entry leads to, and trusts no count or list.
func (s Store) Salvage() (*Salvage, error) {
	if _, err := s.header(); err != nil && !errors.Is(err, ondisk.ErrCorrupt) {
		return nil, err
	}
	saved := &Salvage{entries: map[ondisk.Ino]entry{}, sets: map[cellNo][]byte{}}
	return saved, s.scanAll(func(ino ondisk.Ino, e entry) error {
		if saved.entries[ino] = e; e.set == 0 || saved.sets[e.set] != nil {
			return nil
		}
		_, set, err := s.used(e.set)
		if err == nil {
			_, err = decode(set)
		}
		if errors.Is(err, ondisk.ErrCorrupt) {
			saved.Lost = append(saved.Lost, Key{ino, e.generation})
			return nil
		}
		saved.sets[e.set] = set
		return err
	})
}

// Restore puts what was saved into a store that has been formatted.
func (s Store) Restore(saved *Salvage) (err error) {
	for ino, e := range saved.entries {
		if e.set, err = s.acquire(saved.sets[e.set]); err != nil {
			return err
		}
		if err := s.setEntry(ino, e); err != nil {
			return err
		}
	}
	return nil
}

// Empty reports whether no file would have attributes.
func (s *Salvage) Empty() bool { return len(s.sets) == 0 }
