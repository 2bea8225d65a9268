// Package check is fsck for NILFS2. It shares only the byte layouts and the log
// chain with the engine, so that it can judge what the engine wrote. The device
// must not change meanwhile.
//
// Run never writes. It reads every log once, in order, to verify the checksums
// and to remember what the summaries say of each block. Then it walks the
// metadata files, the newest checkpoint and every snapshot, and checks each block
// that it reaches against the DAT and the summaries.
//
// Repair rests on the format saying most things twice. A summary names each
// block's file and offset, the DAT gives its place and lifetime, and a block map
// leads to it, so any one of the three can be rebuilt from the other two.
package check

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Option widens a check.
type Option int

// EveryCheckpoint checks the trees of ordinary checkpoints too.
const EveryCheckpoint Option = 1

type checker struct {
	*disk
	head   *chain.Head
	report Report
	faults int // counts problems, reported or not
	// superFaults is how many of them are the superblocks' own.
	superFaults  int
	needsCleanup bool // a note tells of something that only Repair removes

	dat        allocator
	summaries  summaries
	reached    bitset[nilfs.VBlockNo] // by the present
	mismatched bitset[nilfs.BlockNo]  // entered against the word of the summaries
	sound      map[nilfs.VBlockNo]subtree
	strayStore *subject             // is marked as the present's store, but not named so
	stores     []nilfs.CheckpointNo // the checked trees that may have a store of extended attributes
}

// Run checks a volume. Damage goes into the report. An error means that the
// check could not be made: the device failed or contains no NILFS2 that this
// code knows, or ctx ended.
func Run(ctx context.Context, dev nilfs.Device, options ...Option) (*Report, error) {
	c, err := run(ctx, dev, options)
	if err == nil {
		err = c.checkStores(dev)
	}
	if err == nil {
		err = c.checkRedo(dev)
	}
	if err != nil {
		return nil, err
	}
	return &c.report, nil
}

// run gives a checker that has no head if no checkpoint was found.
func run(ctx context.Context, dev nilfs.Device, options []Option) (*checker, error) {
	size, err := dev.Size()
	if err != nil {
		return nil, err
	}
	head, cause, err := locate(dev, size)
	if err != nil {
		return nil, err
	}
	c := &checker{}
	if head != nil {
		c = newChecker(newDisk(ctx, dev, head.Geometry), head)
	}
	if cause != nil {
		c.problem(nil, "no superblock leads to a whole newest checkpoint: %v", cause)
	}
	if head == nil {
		return c, nil
	}
	if sb := head.Super(); sb.FeatureCompatRO&^ondisk.FeatureBlockCount != 0 || sb.FeatureIncompat != 0 || sb.Revision != ondisk.Revision {
		return nil, fmt.Errorf("%w: revision %d, features %#x and %#x", nilfs.ErrUnsupported, sb.Revision, sb.FeatureCompatRO, sb.FeatureIncompat)
	}
	if loss := head.Loss(); loss != nil && loss.Error() != cause.Error() {
		c.problem(nil, "%v", loss)
	}
	c.checkSuperblocks(size)
	c.superFaults = c.faults
	c.checkVolume(slices.Contains(options, EveryCheckpoint))
	return c, c.err
}

func newChecker(d *disk, head *chain.Head) *checker {
	return &checker{
		disk: d, head: head, report: Report{Newest: head.Checkpoint},
		reached: bitset[nilfs.VBlockNo]{}, mismatched: bitset[nilfs.BlockNo]{}, sound: map[nilfs.VBlockNo]subtree{},
		summaries: newSummaries(),
	}
}

func (c *checker) checkVolume(everyCheckpoint bool) {
	// Only the sufile says where the logs are, and only the logs can vouch
	// for the sufile and the DAT. So those two are first read on trust.
	bootstrap := newChecker(c.disk, c.head)
	bootstrap.loadDAT()
	c.dat = bootstrap.dat
	c.scanLogs(bootstrap.loadSUFile())

	before := c.faults
	c.loadDAT()
	c.checkSUFile(c.loadSUFile())
	cpfile, _ := c.loadMetadata(&subject{ino: ondisk.CPFileIno}, &c.head.Root.CPFile)
	past := c.checkCPFile(cpfile, everyCheckpoint)
	c.checkTree(cpfile, c.head.Checkpoint)
	c.checkDATEntries(c.faults == before)
	for _, no := range slices.Backward(past) {
		c.checkTree(cpfile, no)
	}
}

func (c *checker) checkSuperblocks(size int64) {
	sb := c.head.Super()
	if !c.head.Clean() {
		c.note(nil, "the volume was not unmounted cleanly")
	}
	if sb.State&ondisk.StateError != 0 {
		c.note(nil, "the kernel has met an error on this volume")
	}
	for i, s := range c.head.Supers {
		name := [...]string{"first", "second"}[i]
		switch {
		case i == c.head.Chosen:
		case s.Err != nil && !errors.Is(s.Err, nilfs.ErrNotNILFS) && !errors.Is(s.Err, nilfs.ErrCorrupt):
			c.fail(s.Err)
		case i == 1 && s.Offset != ondisk.SecondSuperblockOffset(int64(sb.DeviceSize)):
			c.note(nil, "the device has %d bytes, but the file system was sized for %d, so the second superblock is not at its end", size, sb.DeviceSize)
		case s.Err != nil:
			c.problem(nil, "the %s superblock is unusable: %v", name, s.Err)
		default:
			c.checkSpare(name, &s.Superblock)
		}
	}
	if log := c.head.Log; log.HeaderBytes >= ondisk.SummaryHeaderSize && log.Checkpoint != c.head.Checkpoint {
		c.problem(nil, "the newest log is for checkpoint %d, but counting from the superblock gives %d", log.Checkpoint, c.head.Checkpoint)
	}
}

// checkSpare checks that recovery could start from the other superblock too.
func (c *checker) checkSpare(name string, spare *ondisk.Superblock) {
	g := spare.Geometry()
	g.Segments = c.g.Segments // a resize writes one copy after the other
	if g != c.g || spare.UUID != c.head.Super().UUID {
		c.problem(nil, "the two superblocks describe different file systems")
		return
	}
	log, err := chain.NewReader(c.dev, c.g).Verified(spare.LastLog, spare.LastSeq)
	if c.damaged(err) {
		c.problem(nil, "the %s superblock leads nowhere: %v", name, err)
	} else if err == nil && log.Flags&ondisk.LogSuperRoot == 0 {
		c.problem(nil, "the %s superblock leads to a log without a super root", name)
	}
}
