package diff

import (
	"errors"
	"maps"
	"slices"
	"sort"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// The shortcuts below rely on inodes being numbered in the order of their making.
// These bound what they cost where that is not so.
const (
	nearInodes      = 4096 // how far back from a file its directory is looked for
	nearDirectories = 4
	nearMisses      = 2  // in a row, after which that is given up
	maxGuesses      = 64 // with more names missing, reading everything is as quick
	guessBytes      = 4096
)

// findWanted finds all names of the wanted files.
func (s *side) findWanted() error {
	var tried nilfs.Ino
	misses := 0
	for _, ino := range slices.Sorted(maps.Keys(s.wanted)) {
		w := s.wanted[ino]
		if w.found() || misses == nearMisses {
			continue
		}
		if err := s.searchNear(ino, tried); err != nil {
			return err
		}
		if tried, misses = ino, misses+1; w.found() {
			misses = 0
		}
	}
	return s.searchAll()
}

// searchNear tries the directories made just before a file, since one is mostly
// filled right after it is made. Those below floor were tried for the previous file.
func (s *side) searchNear(file, floor nilfs.Ino) error {
	floor = max(floor, file-min(file, nearInodes), nilfs.RootIno)
	found := s.wanted[file].found
	for ino, tries := file, 0; ino > floor && tries < nearDirectories && !found(); {
		var a nilfs.Attr
		err := s.do(func() (err error) {
			for n := 0; n < stepItems && ino > floor && !isDir(a); n++ {
				ino--
				if a, err = s.tree.Stat(ino); err != nil && !errors.Is(err, syscall.ENOENT) {
					return err
				}
			}
			return nil
		})
		if err == nil && isDir(a) {
			tries++
			s.recent = max(s.recent, ino)
			err = s.search(ino, found)
		}
		if err != nil {
			return err
		}
	}
	if s.recent == 0 || found() {
		return nil
	}
	return s.guess([]nilfs.Ino{s.recent}, file)
}

// searchAll goes through the tree a level at a time, until no name is missing.
func (s *side) searchAll() error {
	done := func() bool { return s.missing == 0 }
	for level := []nilfs.Ino{nilfs.RootIno}; !done(); {
		if len(level) == 0 {
			return ondisk.Corruptf("%d links of changed files are in no directory", s.missing)
		}
		for ino, w := range s.wanted {
			if s.missing <= maxGuesses && !w.found() {
				if err := s.guess(level, ino); err != nil {
					return err
				}
			}
		}
		for _, dir := range level {
			if err := s.search(dir, done); err != nil {
				return err
			}
		}
		level = level[:0]
		for dir := range s.dirs {
			if s.scanned[dir] != end {
				level = append(level, dir)
			}
		}
		slices.Sort(level)
	}
	return nil
}

// guess reads the place where a file's name is if dirs were filled one after
// the other, and finds that by bisection.
func (s *side) guess(dirs []nilfs.Ino, file nilfs.Ino) error {
	var dir nilfs.Ino
	var pos int64
	err := s.do(func() error {
		var failure error
		// beyond reports whether the entries from a position on start after the file.
		beyond := func(dir nilfs.Ino, pos int64) bool {
			for e, err := range s.tree.ReadDir(dir, pos) {
				if failure = errors.Join(failure, err); e.Name != "." && e.Name != ".." {
					return e.Ino > file
				}
			}
			return pos > 0
		}
		dir = dirs[sort.Search(len(dirs)-1, func(i int) bool { return beyond(dirs[i+1], 0) })]
		a, err := s.tree.Stat(dir)
		pos = guessBytes * int64(sort.Search(int((a.Size-1)/guessBytes), func(i int) bool { return beyond(dir, int64(i+1)*guessBytes) }))
		return errors.Join(failure, err)
	})
	for stop := pos + guessBytes; err == nil && pos != end; {
		pos, err = s.read(dir, pos, stop, func(nilfs.DirEntry) {})
	}
	return err
}
