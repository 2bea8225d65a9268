package diff

import (
	"errors"
	"math"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// end is the position after any directory's last entry.
const end = math.MaxInt64

// side is one of the two trees, and what is known of its names.
type side struct {
	tree *nilfs.Tree
	do   func(step func() error) error

	scanned map[nilfs.Ino]int64 // how far each directory has been searched
	dirs    map[nilfs.Ino]link
	paths   map[nilfs.Ino]Path // of directories; empty while being worked out
	wanted  map[nilfs.Ino]wanted
	missing int       // names of wanted files
	recent  nilfs.Ino // the highest directory that was found near a file
}

// wanted is a file whose names are needed, and those found so far.
type wanted struct {
	count int
	links map[link]bool
}

func (w wanted) found() bool { return len(w.links) >= w.count }

func newSide(tree *nilfs.Tree, do func(func() error) error) *side {
	return &side{
		tree: tree, do: do, scanned: map[nilfs.Ino]int64{}, dirs: map[nilfs.Ino]link{},
		paths: map[nilfs.Ino]Path{nilfs.RootIno: "."}, wanted: map[nilfs.Ino]wanted{},
	}
}

// want must come before any directory is read.
func (s *side) want(a nilfs.Attr) {
	s.wanted[a.Ino] = wanted{int(a.Links), map[link]bool{}}
	s.missing += int(a.Links)
}

// read takes one step through the entries of a directory that end in (pos, stop],
// and notes those that may be needed. It gives where to go on, or end.
func (s *side) read(dir nilfs.Ino, pos, stop int64, visit func(nilfs.DirEntry)) (next int64, _ error) {
	next = end
	err := s.do(func() error {
		n := 0
		for e, err := range s.tree.ReadDir(dir, pos) {
			if err != nil || e.Next > stop {
				return err
			}
			if e.Name != "." && e.Name != ".." {
				s.note(link{dir, e.Name}, e)
				visit(e)
			}
			if e.Next == stop {
				break
			}
			if n++; n == stepItems {
				next = e.Next
				break
			}
		}
		return nil
	})
	return next, err
}

func (s *side) note(l link, e nilfs.DirEntry) {
	if e.Type == ondisk.ModeDir {
		s.dirs[e.Ino] = l
	} else if w, ok := s.wanted[e.Ino]; ok && !w.found() && !w.links[l] {
		w.links[l] = true
		s.missing--
	}
}

// namesUnlike gives the entries in those blocks of a directory that base does
// not share, or with nil in all.
func (s *side) namesUnlike(base *nilfs.Tree, dir nilfs.Ino) (map[string]nilfs.Ino, error) {
	names := map[string]nilfs.Ino{}
	for from := int64(0); ; {
		var ranges []nilfs.Range
		err := s.do(func() (err error) {
			ranges, err = s.tree.ChangedRanges(base, dir, from, stepItems)
			return err
		})
		for _, r := range ranges {
			for pos := r.Start; pos != end && err == nil; {
				pos, err = s.read(dir, pos, r.End, func(e nilfs.DirEntry) { names[e.Name] = e.Ino })
			}
			from = r.End
		}
		if err != nil || len(ranges) < stepItems {
			return names, err
		}
	}
}

func (s *side) statAll(dir nilfs.Ino, names map[string]nilfs.Ino, into map[link]nilfs.Attr) error {
	for name, ino := range names {
		err := s.do(func() (err error) {
			into[link{dir, name}], err = s.tree.Stat(ino)
			return err
		})
		if errors.Is(err, syscall.ENOENT) {
			return ondisk.Corruptf("%q in directory inode %d names the unused inode %d", name, dir, ino)
		} else if err != nil {
			return err
		}
	}
	return nil
}

// search reads on in a directory until done. No entry is searched twice.
func (s *side) search(dir nilfs.Ino, done func() bool) (err error) {
	for err == nil && s.scanned[dir] != end && !done() {
		s.scanned[dir], err = s.read(dir, s.scanned[dir], end, func(nilfs.DirEntry) {})
	}
	return err
}

func (s *side) path(l link) (Path, error) {
	if l.dir == nilfs.RootIno {
		return Path(l.name), nil
	}
	dir, err := s.dirPath(l.dir)
	return dir + "/" + Path(l.name), err
}

func (s *side) dirPath(dir nilfs.Ino) (Path, error) {
	if path, ok := s.paths[dir]; ok {
		if path == "" {
			return "", ondisk.Corruptf("directory inode %d lies inside itself", dir)
		}
		return path, nil
	}
	s.paths[dir] = ""
	l, err := s.dirLink(dir)
	if err == nil {
		s.paths[dir], err = s.path(l)
	}
	return s.paths[dir], err
}

func (s *side) dirLink(dir nilfs.Ino) (link, error) {
	known := func() bool { return s.dirs[dir].dir != 0 }
	if known() {
		return s.dirs[dir], nil
	}
	var parent nilfs.Ino
	err := s.do(func() error {
		// Lookup would index the whole directory, and ".." is its second entry.
		for e, err := range s.tree.ReadDir(dir, 0) {
			if parent = e.Ino; err != nil || e.Name == ".." {
				return err
			}
		}
		return ondisk.Corruptf("directory inode %d has no parent", dir)
	})
	if err == nil {
		err = s.search(parent, known)
	}
	if err == nil && !known() {
		err = ondisk.Corruptf("directory inode %d has no name in its parent", dir)
	}
	return s.dirs[dir], err
}
