package stream

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// page is how many inodes, ranges or names are read in one step.
const page = 512

// Source says what to send.
type Source struct {
	Volume *nilfs.Volume
	At     nilfs.CheckpointNo
	From   nilfs.CheckpointNo // 0 for a full stream
	// Guard, if set, runs each short step of reading, one at a time, and never a
	// write to the stream. It is how a caller keeps out a cleaner in another process.
	Guard func(read func() error) error
	// Plain compresses nothing and looks for no repeats, for a copy that stays on this machine.
	Plain bool
	// Damaged, if set, is told of files with data in a log whose checksum is wrong.
	// That data is then sent as zeros, and metadata is not verified.
	Damaged func(nilfs.Ino)
}

type sender struct {
	Source
	old, tree *nilfs.Tree
	hasStore  bool
	out       *recordWriter
	payload   []byte
	data      dataSender
}

// Send writes one stream. It verifies each log that it reads from, and fails with
// a [nilfs.ChecksumError] rather than copy damage.
func Send(ctx context.Context, w io.Writer, source Source) (err error) {
	level := nilfs.VerifyAll
	if source.Damaged != nil {
		level = nilfs.VerifyData
	}
	defer source.Volume.SetVerification(source.Volume.SetVerification(level))
	s := &sender{Source: source}
	s.Guard = func(read func() error) error {
		if err := ctx.Err(); err != nil {
			return err
		}
		if source.Guard == nil {
			return read()
		}
		return source.Guard(read)
	}
	defer func() {
		for _, t := range []*nilfs.Tree{s.old, s.tree} {
			if t != nil {
				err = errors.Join(err, t.Close())
			}
		}
	}()
	var h Header
	if err := s.Guard(func() (err error) { h, err = s.open(); return err }); err != nil {
		return err
	}
	if s.out, err = newRecordWriter(w, !s.Plain); err != nil {
		return err
	}
	var free func()
	s.data, free = newDataSender(s)
	defer free()
	if err := emit(s, typeBegin, h, ""); err != nil {
		return err
	}
	if s.hasStore {
		if err := s.out.write(typeXAttrs, nil); err != nil {
			return err
		}
	}
	phases := []func(nilfs.Change) error{s.detach, s.delete, s.put, s.attach}
	if s.old == nil {
		phases = phases[2:]
	}
	for _, phase := range phases {
		if err := errors.Join(s.eachChange(phase), s.data.flush()); err != nil {
			return err
		}
	}
	if err := s.out.write(typeEnd, nil); err != nil {
		return err
	}
	return s.out.out.Flush()
}

func (s *sender) open() (h Header, err error) {
	g := s.Volume.Geometry()
	h.Size, h.BlockSize = int64(g.Segments)*g.SegmentBytes(), uint32(g.BlockSize)
	openAt := func(no nilfs.CheckpointNo) (*nilfs.Tree, Point, error) {
		t, err := s.Volume.At(no)
		if err != nil {
			return nil, Point{}, err
		}
		t.ShowStore()
		list, err := s.Volume.Checkpoints(no, 1)
		if err != nil {
			return t, Point{}, err
		}
		h.Live = int64(list[0].Blocks) * int64(g.BlockSize)
		return t, Point{s.Volume.UUID(), no, list[0].Time.Unix()}, nil
	}
	if s.From != 0 {
		if s.old, h.From, err = openAt(s.From); err != nil {
			return h, err
		}
	}
	if s.tree, h.At, err = openAt(s.At); err == nil {
		s.hasStore, err = s.tree.HasStore()
	}
	return h, err
}

func emit[F fields, Rest string | []byte](s *sender, t recordType, f F, rest Rest) error {
	s.payload = append(encode(s.payload[:0], f), rest...)
	return s.out.write(t, s.payload)
}

// paged reads pages under the guard, and handles their items outside it.
func paged[T any](s *sender, read func(last *T) ([]T, error), handle func(T) error) error {
	for last := (*T)(nil); ; {
		var items []T
		if err := s.Guard(func() (err error) { items, err = read(last); return err }); err != nil {
			return err
		}
		for _, item := range items {
			if err := handle(item); err != nil {
				return err
			}
		}
		if len(items) < page {
			return nil
		}
		last = &items[page-1]
	}
}

func (s *sender) eachChange(handle func(nilfs.Change) error) error {
	return paged(s, func(last *nilfs.Change) ([]nilfs.Change, error) {
		if last == nil {
			return s.tree.Changes(s.old, 0, page)
		}
		return s.tree.Changes(s.old, last.Ino+1, page)
	}, func(c nilfs.Change) error {
		if err := handle(c); err != nil {
			return fmt.Errorf("inode %d: %w", c.Ino, err)
		}
		return nil
	})
}

// eachRange visits where a file of tree differs from base, which may be nil.
func (s *sender) eachRange(tree, base *nilfs.Tree, ino nilfs.Ino, handle func(nilfs.Range) error) error {
	return paged(s, func(last *nilfs.Range) ([]nilfs.Range, error) {
		if last == nil {
			return tree.ChangedRanges(base, ino, 0, page)
		}
		return tree.ChangedRanges(base, ino, last.End, page)
	}, handle)
}

// sameFile reports whether one inode number stands for the same file twice.
func sameFile(a, b nilfs.Attr) bool {
	return a.Ino == b.Ino && a.Mode.Type() == b.Mode.Type() && (a.Generation == b.Generation || a.Ino == nilfs.RootIno)
}

// ifSame gives the other tree to compare with, or nil for a file that is not in both.
func ifSame(c nilfs.Change, other *nilfs.Tree) *nilfs.Tree {
	if sameFile(c.Old, c.New) {
		return other
	}
	return nil
}

func (s *sender) detach(c nilfs.Change) error {
	return s.names(typeDetach, c, c.Old, s.old, ifSame(c, s.tree))
}

func (s *sender) attach(c nilfs.Change) error {
	return s.names(typeAttach, c, c.New, s.tree, ifSame(c, s.old))
}

// names sends the entries that a directory has in tree, but not in other.
func (s *sender) names(t recordType, c nilfs.Change, dir nilfs.Attr, tree, other *nilfs.Tree) error {
	if dir.Mode.Type() != ondisk.ModeDir || other != nil && !c.Written {
		return nil
	}
	type entry struct {
		nilfs.DirEntry
		shared bool
	}
	return s.eachRange(tree, other, dir.Ino, func(r nilfs.Range) error {
		return paged(s, func(last *entry) (list []entry, err error) {
			pos := r.Start
			if last != nil {
				pos = last.Next
			}
			for e, err := range tree.ReadDir(dir.Ino, pos) {
				if err != nil || e.Next > r.End || len(list) == page {
					return list, err
				}
				shared, err := inBoth(tree, other, dir.Ino, e)
				if err != nil {
					return nil, err
				}
				list = append(list, entry{e, shared})
			}
			return list, nil
		}, func(e entry) error {
			if e.shared {
				return nil
			}
			return emit(s, t, nameFields{dir.Ino, e.Ino}, e.Name)
		})
	})
}

func inBoth(tree, other *nilfs.Tree, dir nilfs.Ino, e nilfs.DirEntry) (bool, error) {
	if dots := e.Name == "." || e.Name == ".."; dots || other == nil {
		return dots, nil
	}
	theirs, err := other.Lookup(dir, e.Name)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	ours, err := tree.Stat(e.Ino)
	return sameFile(ours, theirs), err
}

func (s *sender) delete(c nilfs.Change) error {
	if c.Old.Ino == 0 || sameFile(c.Old, c.New) {
		return nil
	}
	return emit(s, typeDelete, c.Ino, "")
}

func (s *sender) put(c nilfs.Change) error {
	a, target := c.New, ""
	if a.Ino == 0 {
		return nil
	}
	if a.Mode.Type() == ondisk.ModeSymlink {
		if err := s.Guard(func() (err error) { target, err = s.tree.ReadLink(a.Ino); return err }); err != nil {
			return err
		}
	}
	f := inodeFields{a.Ino, a.Mode, a.Generation, a.UID, a.GID, a.Device, a.Flags, a.Size, timestampOf(a.MTime), timestampOf(a.CTime)}
	if err := emit(s, typeInode, f, target); err != nil || a.Mode.Type() != ondisk.ModeRegular || a.Size == 0 {
		return err
	}
	return s.eachRange(s.tree, ifSame(c, s.old), a.Ino, func(r nilfs.Range) error { return s.data.add(a.Ino, r) })
}
