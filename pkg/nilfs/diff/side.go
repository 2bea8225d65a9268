package diff

import (
	"math"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// end is the position after any directory's last entry.
const end = math.MaxInt64

// side is one of the two trees, and what is known of its names.
type side struct {
	tree *nilfs.Tree
	do   func(step func() error) error

	scanned map[nilfs.Ino]int64 // how far each directory has been searched for directories
	dirs    map[nilfs.Ino]link
	paths   map[nilfs.Ino]Path // of directories; empty while being worked out
}

func newSide(tree *nilfs.Tree, do func(func() error) error) *side {
	return &side{
		tree: tree, do: do, scanned: map[nilfs.Ino]int64{}, dirs: map[nilfs.Ino]link{},
		paths: map[nilfs.Ino]Path{nilfs.RootIno: "."},
	}
}

// read takes one step through the entries of a directory that end in (pos, stop], and
// notes the directories among them. It gives those that keep picks, and where to go on, or end.
func (s *side) read(dir nilfs.Ino, pos, stop int64, keep func(nilfs.Ino) bool) (kept []nilfs.DirEntry, next int64, _ error) {
	next = end
	err := s.do(func() error {
		n := 0
		for e, err := range s.tree.ReadDir(dir, pos) {
			if err != nil || e.Next > stop {
				return err
			}
			if e.Name != "." && e.Name != ".." {
				if e.Type == ondisk.ModeDir {
					s.dirs[e.Ino] = link{dir, e.Name}
				}
				if keep(e.Ino) {
					kept = append(kept, e)
				}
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
	return kept, next, err
}

// eachNameUnlike visits the entries in those blocks of a directory that base does
// not share, or with nil in all.
func (s *side) eachNameUnlike(base *nilfs.Tree, dir nilfs.Ino, visit func(nilfs.DirEntry) error) error {
	for from := int64(0); ; {
		var ranges []nilfs.Range
		err := s.do(func() (err error) {
			ranges, err = s.tree.ChangedRanges(base, dir, from, stepItems)
			return err
		})
		for _, r := range ranges {
			for pos := r.Start; pos != end && err == nil; {
				var entries []nilfs.DirEntry
				entries, pos, err = s.read(dir, pos, r.End, func(nilfs.Ino) bool { return true })
				for i := 0; i < len(entries) && err == nil; i++ {
					err = visit(entries[i])
				}
			}
			from = r.End
		}
		if err != nil || len(ranges) < stepItems {
			return err
		}
	}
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
	for err == nil && s.scanned[parent] != end && !known() {
		_, s.scanned[parent], err = s.read(parent, s.scanned[parent], end, func(nilfs.Ino) bool { return false })
	}
	if err == nil && !known() {
		err = ondisk.Corruptf("directory inode %d has no name in its parent", dir)
	}
	return s.dirs[dir], err
}
