package diff

import (
	"errors"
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

// finder finds all the names of some files.
type finder struct {
	*side
	report func(link, nilfs.Ino) error // once for each name

	wanted   inoSet
	linked   map[nilfs.Ino]names // those of wanted that have several
	missing  int                 // names
	searched map[nilfs.Ino]int64 // how far each directory has been
	recent   nilfs.Ino           // the highest directory that was found near a file
}

// names are those of a file that have been found, of count.
type names struct {
	count int
	found map[link]bool
}

func newFinder(s *side, report func(link, nilfs.Ino) error) *finder {
	return &finder{side: s, report: report, wanted: inoSet{}, linked: map[nilfs.Ino]names{}, searched: map[nilfs.Ino]int64{}}
}

func (s *finder) want(a nilfs.Attr) {
	s.wanted.add(a.Ino)
	if s.missing += int(a.Links); a.Links > 1 {
		s.linked[a.Ino] = names{int(a.Links), map[link]bool{}}
	}
}

// step is side.read that reports the wanted names.
func (s *finder) step(dir nilfs.Ino, pos, stop int64) (next int64, _ error) {
	entries, next, err := s.read(dir, pos, stop, s.wanted.has)
	for _, e := range entries {
		l, n := link{dir, e.Name}, s.linked[e.Ino]
		if err != nil || n.found[l] || !s.wanted.has(e.Ino) {
			continue
		}
		if s.missing--; len(n.found)+1 < n.count {
			n.found[l] = true
		} else {
			s.wanted.remove(e.Ino)
			delete(s.linked, e.Ino)
		}
		err = s.report(l, e.Ino)
	}
	return next, err
}

// search reads on in a directory until done. No entry is searched twice.
func (s *finder) search(dir nilfs.Ino, done func() bool) (err error) {
	for err == nil && s.searched[dir] != end && !done() {
		s.searched[dir], err = s.step(dir, s.searched[dir], end)
	}
	return err
}

func (s *finder) findAll() error {
	var tried nilfs.Ino
	misses := 0
	for ino := range s.wanted.ascending() {
		if !s.wanted.has(ino) || misses == nearMisses {
			continue
		}
		if err := s.searchNear(ino, tried); err != nil {
			return err
		}
		if tried, misses = ino, misses+1; !s.wanted.has(ino) {
			misses = 0
		}
	}
	return s.searchAll()
}

// searchNear tries the directories made just before a file, since one is mostly
// filled right after it is made. Those below floor were tried for the previous file.
func (s *finder) searchNear(file, floor nilfs.Ino) error {
	floor = max(floor, file-min(file, nearInodes), nilfs.RootIno)
	found := func() bool { return !s.wanted.has(file) }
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
func (s *finder) searchAll() error {
	done := func() bool { return s.missing == 0 }
	for level := []nilfs.Ino{nilfs.RootIno}; !done(); {
		if len(level) == 0 {
			return ondisk.Corruptf("%d links of changed files are in no directory", s.missing)
		}
		for ino := range s.wanted.ascending() {
			if s.missing > maxGuesses {
				break
			} else if s.wanted.has(ino) {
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
			if s.searched[dir] != end {
				level = append(level, dir)
			}
		}
		slices.Sort(level)
	}
	return nil
}

// guess reads the place where a file's name is if dirs were filled one after
// the other, and finds that by bisection.
func (s *finder) guess(dirs []nilfs.Ino, file nilfs.Ino) error {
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
		pos, err = s.step(dir, pos, stop)
	}
	return err
}
