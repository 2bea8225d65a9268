package diff

import (
	"bytes"
	"cmp"
	"compress/flate"
	"encoding/gob"
	"errors"
	"io"
	"slices"
)

// runEntries is how many entries are kept as they are.
const runEntries = 1 << 15

var kindOrder = []Kind{Removed, Renamed, Added, Changed}

func compareEntries(a, b Entry) int {
	if order := cmp.Compare(a.Path, b.Path); order != 0 {
		return order
	}
	return slices.Index(kindOrder, a.Kind) - slices.Index(kindOrder, b.Kind)
}

// sorter puts entries in order. It keeps all but the newest in sorted runs, which
// compress well because neighbours share most of their paths.
type sorter struct {
	newest []Entry
	runs   [][]byte
	err    error
}

func (s *sorter) add(e Entry) {
	if s.newest = append(s.newest, e); len(s.newest) < runEntries {
		return
	}
	slices.SortFunc(s.newest, compareEntries)
	var run bytes.Buffer
	packer, _ := flate.NewWriter(&run, flate.BestSpeed) // it fails only for an unknown level
	encoder := gob.NewEncoder(packer)
	for _, e := range s.newest {
		s.err = cmp.Or(s.err, encoder.Encode(e))
	}
	s.err = cmp.Or(s.err, packer.Close())
	s.runs, s.newest = append(s.runs, slices.Clone(run.Bytes())), s.newest[:0]
}

// cursor is a place in a sorted run. next gives io.EOF at its end.
type cursor struct {
	entry Entry
	next  func(*Entry) error
}

func (s *sorter) cursors() []cursor {
	slices.SortFunc(s.newest, compareEntries)
	rest := s.newest
	cursors := []cursor{{next: func(e *Entry) error {
		if len(rest) == 0 {
			return io.EOF
		}
		*e, rest = rest[0], rest[1:]
		return nil
	}}}
	for _, run := range s.runs {
		decoder := gob.NewDecoder(flate.NewReader(bytes.NewReader(run)))
		cursors = append(cursors, cursor{next: func(e *Entry) error { return decoder.Decode(e) }})
	}
	return cursors
}

// all merges the runs.
func (s *sorter) all(yield func(Entry, error) bool) {
	var waiting []cursor // the least last
	err := s.err
	advance := func(c cursor) {
		c.entry = Entry{}
		if failure := c.next(&c.entry); failure == nil {
			i, _ := slices.BinarySearchFunc(waiting, c, func(a, b cursor) int { return compareEntries(b.entry, a.entry) })
			waiting = slices.Insert(waiting, i, c)
		} else if !errors.Is(failure, io.EOF) {
			err = failure
		}
	}
	for _, c := range s.cursors() {
		advance(c)
	}
	for err == nil && len(waiting) > 0 {
		least := waiting[len(waiting)-1]
		if waiting = waiting[:len(waiting)-1]; !yield(least.entry, nil) {
			return
		}
		advance(least)
	}
	if err != nil {
		yield(Entry{}, err)
	}
}
