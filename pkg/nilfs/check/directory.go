package check

import (
	"slices"
	"strings"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/xattr"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

func (w *treeWalk) checkDirectory(dir *subject) {
	inode, _ := w.inode(dir.ino)
	blocks := w.checkInode(dir, &inode, true)
	if len(blocks) == 0 || inode.Size != uint64(len(blocks)*w.g.BlockSize) {
		w.problem(dir, "the directory has a size of %d bytes, but %d readable blocks", inode.Size, len(blocks))
	}
	parent := dir.ino
	if dir.parent != nil {
		parent = dir.parent.ino
	}
	dots := []ondisk.Dirent{{Name: []byte("."), Ino: dir.ino}, {Name: []byte(".."), Ino: parent}}
	names := map[string]bool{".": true, "..": true}
	links, whole := len(dots), true
	for _, m := range blocks {
		for d, err := range ondisk.Dirents(w.block(m.block)) {
			switch name := string(d.Name); {
			case err != nil:
				w.problem(dir, "block at offset %d: %v", m.offset, err)
				whole = false
			case m.offset == 0 && len(dots) > 0:
				if dir.parent == nil && name == ".." && d.Ino == 0 {
					d.Ino = dir.ino // so the mkfs of 2010 left the root, and nothing reads it
				}
				if name != string(dots[0].Name) || d.Ino != dots[0].Ino {
					w.problem(dir, "%q should name inode %d, but there is %q with inode %d", dots[0].Name, dots[0].Ino, name, d.Ino)
				}
				dots = dots[1:]
			case d.Ino == 0:
			case name == "" || strings.ContainsAny(name, "/\x00"):
				w.problem(dir, "%q is no valid name", name)
			default:
				if names[name] {
					w.problem(dir, "the name %q occurs twice", name)
				}
				if names[name] = true; dir.parent == nil && strings.HasPrefix(name, xattr.DirName) && !slices.Contains(w.stores, w.no) {
					w.stores = append(w.stores, w.no)
				}
				if w.checkName(&subject{checkpoint: w.no, ino: d.Ino, parent: dir, name: name}, d.Type) {
					links++
				}
			}
		}
	}
	if whole && len(dots) > 0 {
		w.problem(dir, "the directory lacks %q", dots[0].Name)
	}
	if whole && links != int(inode.Links) {
		w.problem(dir, "the directory should have a link count of %d, but has %d", links, inode.Links)
	}
}

// checkName follows one name, and reports whether it is of a subdirectory.
func (w *treeWalk) checkName(s *subject, listed nilfs.Mode) bool {
	inode, ok := w.inode(s.ino)
	if !ok || s.ino < ondisk.FirstUserIno && s.ino != nilfs.RootIno {
		w.problem(s, "the name leads to inode %d, which is free or reserved", s.ino)
		return listed == ondisk.ModeDir
	}
	if listed != 0 && listed != inode.Mode.Type() {
		w.problem(s, "the directory gives the type %#o, but the inode %#o", listed, inode.Mode.Type())
	}
	isDir := inode.Mode.Type() == ondisk.ModeDir
	switch first, count := w.seen.add(s.ino), w.linked[s.ino]; {
	case isDir && first:
		w.pending = append(w.pending, s)
		if w.no == w.head.Checkpoint && xattr.Marked(&inode) && !strings.HasPrefix(s.path(), "/"+xattr.DirName) {
			w.strayStore = s
		}
	case isDir:
		w.problem(s, "the directory has another name too, or forms a cycle")
	case first:
		w.checkInode(s, &inode, false)
		if inode.Links != 1 {
			w.linked[s.ino] = &linkCount{s, 1, int(inode.Links)}
		}
	case count != nil:
		count.names++
	default:
		w.linked[s.ino] = &linkCount{s, 2, 1}
	}
	return isDir
}
