package stream

import (
	"context"
	"errors"
	"fmt"
	"io"
	"syscall"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Reader is one stream whose header has been read.
type Reader struct {
	Header
	records recordReader
}

// NewReader reads the start of a stream. Neither it nor Apply reads beyond that
// stream's end, so r should be buffered, and another stream may follow on it.
func NewReader(r io.Reader) (*Reader, error) {
	s := &Reader{records: recordReader{in: r}}
	if err := s.records.start(); err != nil {
		return nil, err
	}
	t, payload, err := s.records.next()
	if err != nil {
		return nil, err
	}
	if s.Header, _, err = decode[Header](payload); err != nil || t != typeBegin || s.Size <= 0 || s.Live < 0 || s.BlockSize < 1024 {
		return nil, damagedf("it has no header")
	}
	return s, nil
}

// Options says how to apply a stream.
type Options struct {
	// Rollback discards what was written to the destination since it received
	// the base. That state is kept as a snapshot.
	Rollback bool
	// Unmarked leaves the result an ordinary checkpoint, on which no later
	// stream can build.
	Unmarked bool
	// Replica is for a destination that has its source's UUID, and its source's
	// numbers for all checkpoints. The result gets the source's number and time, as
	// with [nilfs.Volume.EditAs], and any such checkpoint can be a base.
	Replica bool
}

// Apply applies the stream to the unmounted volume on dev, and gives the number
// of the resulting snapshot. It is all or nothing, also if the process dies. A
// full stream needs a volume with no files.
func (r *Reader) Apply(ctx context.Context, dev nilfs.Device, o Options) (nilfs.CheckpointNo, error) {
	options := nilfs.Options{Manual: true, Replica: o.Replica}
	v, err := nilfs.Open(dev, options)
	if err != nil {
		return 0, err
	}
	from, err := r.findStart(v, o)
	if err != nil {
		return 0, errors.Join(err, v.Close())
	}
	no, err := r.apply(ctx, v, from, o)
	if err == nil {
		return no, v.Close()
	}
	v.Abort()
	// Recovery flags the volume as clean again. If it fails, the next open does it.
	if v, openErr := nilfs.Open(dev, options); openErr == nil {
		err = errors.Join(err, v.Close())
	}
	return 0, err
}

// findStart gives the checkpoint to roll back to, or 0 if the present will do.
func (r *Reader) findStart(v *nilfs.Volume, o Options) (nilfs.CheckpointNo, error) {
	if o.Replica {
		return r.From.Checkpoint, r.checkReplica(v)
	}
	if !r.Incremental() {
		v.Present().ShowStore()
		for e, err := range v.Present().ReadDir(nilfs.RootIno, 0) {
			if err != nil {
				return 0, err
			} else if e.Name != "." && e.Name != ".." {
				return 0, fmt.Errorf("%w: it is a full stream, and the destination is not empty", ErrWrongBase)
			}
		}
		return 0, nil
	}
	base, err := r.findBase(v)
	if err != nil {
		return 0, err
	}
	changed, err := changedSince(v, base)
	switch {
	case err != nil || !changed:
		return 0, err
	case !o.Rollback:
		return 0, fmt.Errorf("%w, which is its snapshot %d", ErrChanged, base)
	}
	return base, nil
}

func (r *Reader) checkReplica(v *nilfs.Volume) error {
	if r.At.Volume != v.UUID() {
		return fmt.Errorf("%w: it is of another volume", ErrWrongBase)
	} else if !r.Incremental() {
		return nil
	}
	list, err := v.Checkpoints(r.From.Checkpoint, 1)
	if err == nil && (len(list) == 0 || r.From != Point{v.UUID(), list[0].No, list[0].Time.Unix()}) {
		err = fmt.Errorf("%w: it builds on checkpoint %d, which the replica lacks", ErrWrongBase, r.From.Checkpoint)
	}
	return err
}

func (r *Reader) findBase(v *nilfs.Volume) (base nilfs.CheckpointNo, err error) {
	for cp, err := range nilfs.AllSnapshots(v) {
		if err != nil {
			return 0, err
		}
		tree, err := v.At(cp.No)
		if err != nil {
			return 0, err
		}
		root, err := tree.Stat(nilfs.RootIno)
		if err := errors.Join(err, tree.Close()); err != nil {
			return 0, err
		}
		if root.Generation == r.From.tag(cp.No) {
			base = cp.No
		}
	}
	if base == 0 {
		return 0, fmt.Errorf("%w: it builds on the source's checkpoint %d of %s, and no snapshot here is a copy of that",
			ErrWrongBase, r.From.Checkpoint, time.Unix(r.From.Time, 0).UTC().Format(time.RFC3339))
	}
	return base, nil
}

func changedSince(v *nilfs.Volume, base nilfs.CheckpointNo) (bool, error) {
	newest, err := v.Sync()
	if err != nil {
		return false, err
	}
	var trees [2]*nilfs.Tree
	for i, no := range []nilfs.CheckpointNo{base, newest} {
		if trees[i], err = v.At(no); err != nil {
			return false, err
		}
		defer trees[i].Close()
		trees[i].ShowStore()
	}
	changes, err := trees[1].Changes(trees[0], 0, 1)
	return len(changes) > 0, err
}

// receiver applies records.
type receiver struct {
	*nilfs.Editor
	tree   *nilfs.Tree
	window window
	buf    []byte
}

func (r *Reader) apply(ctx context.Context, v *nilfs.Volume, from nilfs.CheckpointNo, o Options) (nilfs.CheckpointNo, error) {
	begin := v.Edit
	if o.Replica {
		begin = func(from nilfs.CheckpointNo) (*nilfs.Editor, error) {
			return v.EditAs(r.At.Checkpoint, time.Unix(r.At.Time, 0), from)
		}
	}
	editor, err := begin(from)
	if err != nil {
		return 0, err
	}
	to := &receiver{Editor: editor, tree: v.Present()}
	for ctx.Err() == nil {
		at := r.records.offset
		t, payload, err := r.records.next()
		switch {
		case err != nil:
			return 0, err
		case t == typeEnd && o.Replica:
			return r.At.Checkpoint, classifyError(editor.Commit(!o.Unmarked), at)
		case t == typeEnd:
			no := editor.Checkpoint()
			return no, classifyError(to.finish(r.At.tag(no), !o.Unmarked), at)
		}
		if err := to.apply(t, payload); err != nil {
			return 0, classifyError(err, at)
		}
	}
	return 0, ctx.Err()
}

// classifyError tells a record that makes no sense from trouble with the destination.
func classifyError(err error, at int64) error {
	errno, refused := errors.AsType[syscall.Errno](err)
	switch {
	case errno == syscall.ENOSPC:
		return fmt.Errorf("the destination is too small: %w", err)
	case errno == syscall.ENAMETOOLONG:
		return fmt.Errorf("a name, or the target of a link, is too long for the destination's block size: %w", err)
	case refused && errno != syscall.EIO:
		return fmt.Errorf("%w: the record at byte %d cannot be applied: %w", ErrDamaged, at, err)
	}
	return err
}

func (r *receiver) finish(tag uint32, snapshot bool) error {
	root, err := r.tree.Stat(nilfs.RootIno)
	if err != nil {
		return err
	}
	root.Generation = tag
	if err := r.Put(root, ""); err != nil {
		return err
	}
	return r.Commit(snapshot)
}

func with[F fields](payload []byte, apply func(F, []byte) error) error {
	f, rest, err := decode[F](payload)
	if err != nil {
		return err
	}
	return apply(f, rest)
}

func (r *receiver) apply(t recordType, payload []byte) error {
	switch t {
	case typeInode:
		return with(payload, r.put)
	case typeDelete:
		return with(payload, func(ino nilfs.Ino, _ []byte) error { return r.Delete(ino) })
	case typeAttach:
		return with(payload, func(f nameFields, name []byte) error { return r.Attach(f.Dir, string(name), f.Ino) })
	case typeDetach:
		return with(payload, func(f nameFields, name []byte) error { return r.Detach(f.Dir, string(name)) })
	case typeData:
		return with(payload, r.write)
	case typeZero:
		return with(payload, func(f rangeFields, _ []byte) error { return r.tree.PunchHole(f.Ino, f.Offset, f.Length) })
	case typeCopy:
		return with(payload, r.repeat)
	case typeXAttrs:
		return nil
	default:
		return damagedf("it has a second header")
	}
}

func (r *receiver) put(f inodeFields, target []byte) error {
	return r.Put(nilfs.Attr{
		Ino: f.Ino, Generation: f.Generation, Mode: f.Mode, UID: f.UID, GID: f.GID, Device: f.Device, Flags: f.Flags,
		Size: f.Size, MTime: f.MTime.time(), CTime: f.CTime.time(),
	}, string(target))
}

func (r *receiver) write(f rangeFields, data []byte) error {
	if f.Length != int64(len(data)) {
		return damagedf("a record claims %d bytes of data and has %d", f.Length, len(data))
	}
	for rest := data; len(rest) >= blockSize; rest = rest[blockSize:] {
		r.window.add(rest[:blockSize])
	}
	_, err := r.tree.WriteAt(f.Ino, data, f.Offset)
	return err
}

func (r *receiver) repeat(f copyFields, _ []byte) error {
	if f.Count > maxData/blockSize {
		return damagedf("a record repeats %d blocks", f.Count)
	}
	r.buf = r.buf[:0]
	for i := range uint64(f.Count) {
		block := r.window.get(f.First + i*uint64(f.Step))
		if block == nil {
			return damagedf("a record repeats a block that is not in the window")
		}
		r.buf = append(r.buf, block...)
	}
	_, err := r.tree.WriteAt(f.Ino, r.buf, f.Offset)
	return err
}
