package nilfs

import (
	"cmp"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"math/bits"
	"strings"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const (
	superblockArea = 4096 // at each end of the device
	minSegments    = 2 * ondisk.MinReservedSegments

	kernelCommitBlocks = 3600
)

// FormatOptions describes a new file system. Zero fields take their defaults.
type FormatOptions struct {
	BlockSize        int // 1024, 2048 or 4096, the default
	BlocksPerSegment int // at least 16; see DefaultBlocksPerSegment
	ReservedPercent  int // of the segments, kept for the cleaner; 5 by default
	Label            string
	Force            bool // overwrite a device that is not blank
}

// DefaultBlocksPerSegment gives segments of 256 KiB to 8 MiB, and where it can
// at least 256 of them, so that the reserve stays a small part of the device.
func DefaultBlocksPerSegment(size int64, blockSize int) int {
	segment := min(max(size/256, 256<<10), 8<<20)
	return 1 << (bits.Len64(uint64(segment)) - 1) / cmp.Or(blockSize, 4096)
}

func (o FormatOptions) withDefaults(size int64) FormatOptions {
	o.BlockSize = cmp.Or(o.BlockSize, 4096)
	o.BlocksPerSegment = cmp.Or(o.BlocksPerSegment, DefaultBlocksPerSegment(size, o.BlockSize))
	o.ReservedPercent = cmp.Or(o.ReservedPercent, 5)
	return o
}

func (o FormatOptions) superblock(size int64) (*ondisk.Superblock, error) {
	now := time.Now().Unix()
	sb := &ondisk.Superblock{
		Revision: ondisk.Revision, Magic: ondisk.Magic, DeviceSize: uint64(size),
		BlocksPerSegment: uint32(o.BlocksPerSegment), ReservedPercent: uint32(o.ReservedPercent),
		CreateTime: now, LastCheck: now, MaxMountCount: 50, OnError: 1, FirstIno: uint32(ondisk.FirstUserIno),
		InodeSize: ondisk.InodeSize, DATEntrySize: ondisk.DATEntrySize, CheckpointSize: ondisk.CheckpointSize,
		SegmentUsageSize: ondisk.SegmentUsageSize, FeatureCompatRO: ondisk.FeatureBlockCount,
	}
	switch {
	case o.BlockSize != 1024 && o.BlockSize != 2048 && o.BlockSize != 4096:
		return nil, fmt.Errorf("block size %d is not 1024, 2048 or 4096", o.BlockSize)
	case o.BlocksPerSegment < ondisk.MinBlocksPerSegment || o.BlocksPerSegment > ondisk.MaxSegmentBytes/o.BlockSize:
		return nil, fmt.Errorf("%d blocks per segment is not between %d and %d", o.BlocksPerSegment, ondisk.MinBlocksPerSegment, ondisk.MaxSegmentBytes/o.BlockSize)
	case o.ReservedPercent < 1 || o.ReservedPercent > 99:
		return nil, fmt.Errorf("a reserve of %d%% is not between 1%% and 99%%", o.ReservedPercent)
	case len(o.Label) > len(sb.Label) || strings.Contains(o.Label, "\x00"):
		return nil, fmt.Errorf("the label is longer than %d bytes or holds a NUL", len(sb.Label))
	}
	copy(sb.Label[:], o.Label)
	// The kernel counts dirty blocks against the free space, but shows them to
	// nobody. On a small device it must write them out sooner than by default.
	if early := size / 32 / int64(o.BlockSize); early < kernelCommitBlocks {
		sb.CommitBlocks = uint32(early)
	}
	sb.LogBlockSize = uint32(bits.Len(uint(o.BlockSize / 2048)))
	sb.FirstDataBlock = BlockNo(superblockArea / o.BlockSize)
	sb.Segments = sb.Geometry().SegmentsIn(size)
	if g := sb.Geometry(); g.Segments < g.ReservedSegments()+ondisk.MinReservedSegments {
		need := int64(g.ReservedSegments()+ondisk.MinReservedSegments)*g.SegmentBytes() + superblockArea
		return nil, fmt.Errorf("%d bytes are too few: segments of %d bytes need at least %d", size, g.SegmentBytes(), need)
	}
	if err := checkSegments(sb.Geometry(), size); err != nil {
		return nil, err
	}
	// A random seed makes every log of an earlier file system fail its checksum.
	var random [20]byte
	_, _ = rand.Read(random[:]) // documented never to fail
	sb.UUID, sb.Seed = [16]byte(random[:]), binary.LittleEndian.Uint32(random[16:])
	sb.UUID[6], sb.UUID[8] = sb.UUID[6]&0x0f|0x40, sb.UUID[8]&0x3f|0x80
	return sb, nil
}

// Format makes an empty file system on all of dev, whose root belongs to user
// 0. Without Force it fails with ErrNotBlank unless the first and the last MiB
// of dev are zero.
func Format(dev Device, o FormatOptions) error {
	size, err := dev.Size()
	if err != nil {
		return err
	}
	sb, err := o.withDefaults(size).superblock(size)
	if err != nil {
		return err
	}
	if err := blank(dev, size, o.Force); err != nil {
		return err
	}
	v := newVolume(dev, sb, Options{Manual: true})
	v.supers.place(v.geo, size)
	v.supers.written = time.Now()
	if err := v.populate(); err != nil {
		return err
	}
	return v.Close()
}

// populate builds the first checkpoint in memory.
func (v *Volume) populate() error {
	empty, t, w := v.emptyInode(), v.present, &v.log
	return inOrder(
		func() error { return v.openMetadata(&ondisk.SuperRoot{DAT: empty, CPFile: empty, SUFile: empty}) },
		func() error { return t.load(&ondisk.Checkpoint{IFile: empty}) },
		func() error {
			return v.sufile.updateHeader(func(h *ondisk.SUHeader) {
				*h = ondisk.SUHeader{Clean: v.geo.Segments, LastAlloc: SegmentNo(v.geo.Segments - 1)}
			})
		},
		func() (err error) {
			if w.segment, err = v.sufile.allocate(); err == nil {
				w.next, err = v.sufile.allocate()
			}
			w.pos = v.geo.FirstDataBlock
			return err
		},
		func() error { return v.dat.setAllocated(0, true) }, // 0 is the pointer of a hole
		func() error { return v.dat.set(0, ondisk.DATEntry{}) },
		t.addRoot,
	)
}

func (v *Volume) emptyInode() ondisk.Inode {
	created := v.supers.template.CreateTime
	return ondisk.Inode{Mode: ondisk.ModeRegular, Links: 1, CTime: created, MTime: created}
}

// addRoot gives a tree with an empty inode file its reserved inodes and its root directory.
func (t *Tree) addRoot() error {
	empty := t.v.emptyInode()
	for ino := range ondisk.FirstUserIno {
		if err := t.ifile.setAllocated(uint64(ino), true); err != nil {
			return err
		}
		if ino == 1 || ino > ondisk.IFileIno {
			if err := t.store(ino, &empty); err != nil {
				return err
			}
		}
	}
	root := empty
	root.Mode = ondisk.ModeDir | 0o755
	_, err := t.initFile(RootIno, root, RootIno)
	return err
}
