package nilfs

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/huge"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/queue"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Options says how to open a volume. The zero value opens it for writing.
type Options struct {
	// ReadOnly never writes to the device, even an unclean one.
	ReadOnly bool
	// NoRecovery leaves out the data-sync logs and the redo log after the newest checkpoint.
	// It needs ReadOnly.
	NoRecovery bool
	// Strict makes every Fsync a checkpoint, as the kernel's order=strict does.
	Strict bool
	// Manual makes no checkpoint that the caller has not asked for.
	Manual bool
	// Replica is for a volume whose checkpoints have the numbers of another's. A
	// change that leaves the files alone, such as cleaning, then uses up no number.
	// After a crash, the engine must have closed such a volume before the kernel mounts it.
	Replica bool
	// Grow extends the file system over the whole device before anything is
	// written, which opens even a volume that is too full to recover.
	Grow bool
	// Redo records each change in the redo log of a Redoer, if it has one. A change
	// then outlives the process, and a small Fsync flushes only that log.
	Redo bool
	// Held, unless nil, takes over from a writer that has died: it says how often
	// each file is still held, as by Tree.Hold. The volume keeps the map.
	Held map[Ino]uint64
	// CacheBytes is the memory for metadata, and 0 for 16 MiB.
	CacheBytes int
	// Checksums, if set, has every block checked as it is read. One that is damaged,
	// or that lies in a damaged log and is not in the table, fails with a ChecksumError.
	Checksums Checksums
	// Damaged, if set, is told of each such error. It must not block or use the volume.
	Damaged func(*ChecksumError)
	// Now replaces time.Now for everything that is stored.
	Now func() time.Time
}

// Volume is an open file system.
type Volume struct {
	dev       Device
	opts      Options
	blockSize int
	writeStep int64 // the most bytes of one write that are admitted at once
	queue     *queue.Queue
	checker   *readChecker // nil unless reads are checked
	// The memory that the data of files passes through: dirty blocks, and then logs.
	blockBuffers, logBuffers *huge.Pool

	// reading is shared by reads of file data. They take it under mu and
	// keep it after, so that their segments are not reused meanwhile.
	reading sync.RWMutex

	// retiring is shared by the steps of deletions, which add to the work of a
	// checkpoint, and exclusive to prepare one. It is taken before mu.
	retiring sync.RWMutex

	mu       sync.Mutex
	geo      ondisk.Geometry
	head     *chain.Head // as found; not updated by writing
	supers   superblocks
	cache    cache
	verifier verifier
	dat      dat
	cpfile   cpfile
	sufile   sufile
	present  *Tree
	readers  map[CheckpointNo]int // open trees
	log      logWriter
	newest   CheckpointNo
	copying  *copying // what the open editor's result will be, if EditAs began it

	redo       recorder
	replaying  bool      // the changes come from the redo log
	preview    *preview  // is dev, where a read-only volume has replayed them
	changeTime time.Time // of the change under way
	// unsettled counts the free blocks that a replay would lack, since the pass that gained them is not durable yet.
	unsettled int

	dirty      int    // blocks and inodes in memory that wait for a log
	edits      uint64 // counts every change in memory
	committed  uint64 // edits at the newest checkpoint
	markNext   bool   // makes the next checkpoint a snapshot
	generation uint32 // for the next new inode
	timer      *time.Timer
	commitDue  time.Time // when it fires
	failure    error
	closed     bool
}

var _ Control = (*Volume)(nil)

func newVolume(dev Device, sb *ondisk.Superblock, o Options) *Volume {
	if o.Now == nil {
		o.Now = time.Now
	}
	g := sb.Geometry()
	v := &Volume{
		dev: dev, opts: o, blockSize: g.BlockSize, queue: queue.New(dev), geo: g, checker: newReadChecker(o.Checksums, g),
		cache: newCache(g.BlockSize, o.CacheBytes), readers: map[CheckpointNo]int{}, generation: rand.Uint32(),
	}
	v.writeStep = int64(min(stepBlocks, g.BlocksPerSegment&^15) * g.BlockSize)
	v.supers.template = *sb
	v.present = &Tree{v: v, held: o.Held}
	v.log.v = v
	v.blockBuffers = huge.NewPool(g.BlockSize, maxDirtyBytes/g.BlockSize+stepBlocks)
	v.logBuffers = huge.NewPool(v.log.maxBlocks()*g.BlockSize, busyLogs)
	return v
}

// Open opens the file system on dev, which stays the caller's to close. For
// writing, it first recovers a volume that was not closed.
//
// Where the newest checkpoint is damaged, only a read-only volume opens. Its
// present then fails with ErrCorrupt, and At gives the checkpoints that remain.
// The same goes for ErrRedoLost.
func Open(dev Device, o Options) (*Volume, error) {
	if o.NoRecovery && !o.ReadOnly {
		return nil, errors.New("skipping recovery needs a read-only volume, or it would drop synced data")
	}
	size, err := dev.Size()
	if err != nil {
		return nil, err
	}
	find := chain.Find
	if o.ReadOnly {
		find = chain.Salvage
	}
	head, err := find(dev, size)
	if err == nil && !o.ReadOnly {
		err = head.Loss()
	} else if errors.Is(err, ErrCorrupt) {
		err = fmt.Errorf("%w; it needs fsck --repair", err)
	}
	if err != nil {
		return nil, err
	}
	if unknown := head.Super().FeatureCompatRO &^ ondisk.FeatureBlockCount; unknown != 0 && !o.ReadOnly {
		return nil, fmt.Errorf("%w: features %#x allow reading only", ErrUnsupported, unknown)
	}
	v := newVolume(dev, head.Super(), o)
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.load(head); err != nil {
		return nil, err
	}
	if o.ReadOnly {
		if err := v.showRedo(size); err != nil {
			return nil, err
		}
		return v, nil
	}
	b, err := findBacklog(dev, head)
	if err == nil {
		err = v.startWriting(size, b)
	}
	if errors.Is(err, ErrRedoLost) {
		err = fmt.Errorf("%w; put the log back, or run fsck --repair to go on without it", err)
	}
	if err != nil {
		return nil, errors.Join(err, v.queue.Drain())
	}
	return v, nil
}

// load takes on the state at head.
func (v *Volume) load(head *chain.Head) error {
	v.head, v.geo, v.newest = head, head.Geometry, head.Checkpoint
	v.cache.clear()
	v.verifier.segmentsChanged()
	v.supers.load(head)
	if err := v.log.resume(head); err != nil {
		return err
	}
	if err := v.openMetadata(&head.Root); err != nil {
		return err
	}
	err := v.loadPresent()
	if v.present.damage = nil; v.opts.ReadOnly && errors.Is(err, ErrCorrupt) {
		v.present.damage, err = err, nil
	}
	return err
}

func (v *Volume) loadPresent() error {
	if v.head.Lost != 0 {
		return v.head.Loss()
	}
	cp, err := v.cpfile.get(v.newest)
	if errors.Is(err, ErrNoCheckpoint) {
		return ondisk.Corruptf("the newest checkpoint, %d, is missing from the checkpoint file", v.newest)
	} else if err != nil {
		return err
	}
	if err := v.present.load(&cp); err != nil || v.opts.NoRecovery {
		return err
	}
	return v.findReplayed()
}

func (v *Volume) openMetadata(root *ondisk.SuperRoot) error {
	var errs [3]error
	v.dat.file, errs[0] = v.newFile(nil, ondisk.DATIno, root.DAT)
	v.cpfile.file, errs[1] = v.newFile(nil, ondisk.CPFileIno, root.CPFile)
	v.sufile.file, errs[2] = v.newFile(nil, ondisk.SUFileIno, root.SUFile)
	v.dat.layout = v.geo.DATLayout()
	return errors.Join(errs[:]...)
}

// Refresh catches a read-only volume up with a writer elsewhere. The caller
// keeps that writer's cleaner out while it reads, and refreshes after letting
// it in. Open trees stay valid while their checkpoints exist.
func (v *Volume) Refresh() error {
	return v.view(func() error {
		if !v.opts.ReadOnly {
			return nil
		}
		size, err := v.dev.Size()
		if err != nil {
			return err
		}
		if v.preview != nil {
			return v.refreshPreview(size)
		}
		head, err := v.head.Advance(v.dev, size)
		if err != nil || head.Checkpoint == v.newest && head.Log.Start == v.head.Log.Start && len(head.Replay) == len(v.head.Replay) {
			return err
		}
		return v.load(head)
	})
}

// Close makes a last checkpoint and flags the file system as clean.
func (v *Volume) Close() error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.closed {
		return ErrClosed
	}
	defer v.release()
	if v.opts.ReadOnly {
		return nil
	}
	if err := v.writable(); err != nil {
		return err
	}
	clear(v.present.held)
	steps := []func() error{v.present.deleteOrphans}
	if v.opts.Held != nil {
		steps = append(steps, v.commit, v.present.freeStoredOrphans)
	}
	steps = append(steps, func() error { return v.settle(true) })
	if v.Recording() {
		steps = append(steps, v.redo.Finish)
	}
	return v.stop(inOrder(steps...))
}

// Abort closes the volume as a crash would: what no checkpoint, Fsync or redo
// log covers is dropped.
func (v *Volume) Abort() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.release()
}

// release waits until nothing touches the device any more.
func (v *Volume) release() {
	v.closed = true
	v.cancelCommit()
	_ = v.queue.Sync(v.queue.Last()) // whoever needed these writes has its own error
	v.awaitReads()
	v.cache.clear()
}

func (v *Volume) awaitReads() {
	v.reading.Lock()
	defer v.reading.Unlock()
}

// Device gives what the volume reads. That is the device it was opened on, or for a
// read-only volume a view of it in which the redo log has been replayed.
func (v *Volume) Device() Device {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.dev
}

// Geometry gives the layout of the volume.
func (v *Volume) Geometry() ondisk.Geometry {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.geo
}

// Label gives the volume's name.
func (v *Volume) Label() string {
	v.mu.Lock()
	defer v.mu.Unlock()
	label, _, _ := strings.Cut(string(v.supers.template.Label[:]), "\x00")
	return label
}

// UUID gives the identity that the volume got when it was formatted.
func (v *Volume) UUID() [16]byte {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.supers.template.UUID
}

// Err says why the volume has stopped taking changes, or is nil.
func (v *Volume) Err() error {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.stop(v.queue.Err())
}

// stop ends all writing if err is not nil. It gives the first such error, in
// which errors.As finds EIO whatever the cause.
func (v *Volume) stop(err error) error {
	if err != nil && v.failure == nil {
		v.failure = fmt.Errorf("%w: the volume takes no more changes: %w", syscall.EIO, err)
	}
	return v.failure
}

func (v *Volume) writable() error {
	switch {
	case v.closed:
		return ErrClosed
	case v.opts.ReadOnly:
		return ErrReadOnly
	}
	return v.stop(v.queue.Err())
}

// locked runs fn under v.mu. A panic stops the volume, since the caller may
// recover from it and leave half a change behind.
func (v *Volume) locked(fn func() error) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	returned := false
	defer func() {
		if !returned {
			_ = v.stop(ErrPanicked)
		}
	}()
	err := fn()
	returned = true
	return err
}

// view runs fn under v.mu, unless the volume is closed.
func (v *Volume) view(fn func() error) error {
	return v.locked(func() error {
		if v.closed {
			return ErrClosed
		}
		return fn()
	})
}

// change runs fn if the volume has room for it. An error is a plain refusal
// until fn has edited something; after that it stops the volume, so that half
// a change never reaches a checkpoint.
func (v *Volume) change(need spaceRequest, fn func() error) error {
	for {
		queued := false
		err := v.locked(func() error {
			before := v.queue.Last()
			defer func() { queued = v.queue.Last() != before }()
			return v.changeLocked(need, fn)
		})
		if queued {
			v.queue.Throttle()
		}
		if !errors.Is(err, errRedoFull) {
			return err
		}
		if _, err := v.Sync(); err != nil {
			return err
		}
	}
}

func (v *Volume) changeLocked(need spaceRequest, fn func() error) error {
	if err := v.writable(); err != nil {
		return err
	}
	v.changeTime = v.opts.Now()
	if err := v.endSyncedSecond(v.changeTime); err != nil {
		return err
	}
	if err := v.admit(need); err != nil {
		return err
	}
	if v.Recording() && !v.redo.Fits((need.blocks+1)*v.blockSize) {
		return errRedoFull
	}
	before := v.edits
	err := fn()
	if v.edits == before {
		return err
	}
	if err == nil {
		v.scheduleCommit()
		err = v.spill()
	}
	return v.stop(err)
}
