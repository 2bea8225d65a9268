package nilfs

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"math"
	"sync"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// Checksums has room for a checksum of each block, in the four bytes at four times its number.
//
// Whatever it contains is safe, so it need not be durable, and may be shared or
// out of date: a block that does not match is judged by the checksum of its whole
// log, and the blocks of a sound log are then entered. Its errors are ignored.
type Checksums interface {
	io.ReaderAt
	io.WriterAt
}

const sumBytes = 4

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// readChecker judges each block that is read. It works without the volume's mutex.
type readChecker struct {
	table Checksums
	geo   ondisk.Geometry // with no last segment, since the volume may grow

	learning sync.Mutex // so that readers of one log do not all verify it
}

func newReadChecker(table Checksums, g ondisk.Geometry) *readChecker {
	if table == nil {
		return nil
	}
	g.Segments = uint64(math.MaxInt64 / g.SegmentBytes())
	return &readChecker{table: table, geo: g}
}

// appendSums gives no 0, which is what a hole in the table reads as.
func (c *readChecker) appendSums(sums, blocks []byte) []byte {
	for ; len(blocks) > 0; blocks = blocks[c.geo.BlockSize:] {
		sums = binary.LittleEndian.AppendUint32(sums, max(crc32.Checksum(blocks[:c.geo.BlockSize], castagnoli), 1))
	}
	return sums
}

// note enters blocks that are about to be written.
func (c *readChecker) note(at BlockNo, blocks []byte) {
	if c != nil {
		c.enter(at, c.appendSums(make([]byte, 0, len(blocks)/c.geo.BlockSize*sumBytes), blocks))
	}
}

func (c *readChecker) enter(at BlockNo, sums []byte) {
	_, _ = c.table.WriteAt(sums, int64(at)*sumBytes)
}

// matching counts the blocks from at on whose sums the table has.
func (c *readChecker) matching(at BlockNo, sums []byte) int {
	known := make([]byte, len(sums))
	n, _ := c.table.ReadAt(known, int64(at)*sumBytes)
	return equalSums(sums, known[:n])
}

func equalSums(a, b []byte) (n int) {
	if bytes.Equal(a, b) {
		return len(a) / sumBytes
	}
	for end := min(len(a), len(b)) / sumBytes; n < end && bytes.Equal(a[n*sumBytes:][:sumBytes], b[n*sumBytes:][:sumBytes]); {
		n++
	}
	return n
}

// check gives a *ChecksumError for the first of some whole blocks that nothing vouches for.
func (c *readChecker) check(dev io.ReaderAt, at BlockNo, blocks []byte) error {
	sums := c.appendSums(make([]byte, 0, len(blocks)/c.geo.BlockSize*sumBytes), blocks)
	for len(sums) > 0 {
		n := c.matching(at, sums)
		if n == 0 {
			var err error
			if n, err = c.learn(dev, at, sums); err != nil && !errors.Is(err, ErrCorrupt) {
				return err
			} else if n == 0 {
				return &ChecksumError{Block: at}
			}
		}
		at, sums = at+BlockNo(n), sums[n*sumBytes:]
	}
	return nil
}

// learn is matching by the word of the log that contains the first block.
func (c *readChecker) learn(dev io.ReaderAt, at BlockNo, sums []byte) (int, error) {
	c.learning.Lock()
	defer c.learning.Unlock()
	if n := c.matching(at, sums); n > 0 {
		return n, nil
	}
	logs, segment := chain.NewReader(dev, c.geo), c.geo.SegmentOf(at)
	start, end := c.geo.SegmentRange(segment)
	for log, err := range logs.Segment(segment, uint32(end-start)) {
		if err != nil {
			return 0, err
		}
		// Short logs on the way have been read anyhow, and would each need this walk.
		if at >= log.End() && !log.Short() {
			continue
		}
		var sound []byte
		if err = logs.VerifyEach(log, func(blocks []byte) { sound = c.appendSums(sound, blocks) }); err == nil {
			c.enter(log.Start, sound)
		}
		if at >= log.End() {
			continue
		} else if err != nil {
			return 0, err
		}
		return equalSums(sums, sound[(at-log.Start)*sumBytes:]), nil
	}
	return 0, nil
}

// blame gives 0 for a file of a Glance, whose number may now be another's. t may be nil.
func (t *Tree) blame(ino Ino) Ino {
	if t == nil || t.glance {
		return 0
	}
	return ino
}

// readChecked reads bytes of the file ino, which is 0 if that is not known, and checks the blocks in which they lie.
func (v *Volume) readChecked(p []byte, off int64, ino Ino) error {
	size := int64(v.blockSize)
	for len(p) > 0 && v.checker != nil {
		skip := off % size
		blocks, whole := p[:int64(len(p))/size*size], true
		if skip > 0 || len(blocks) == 0 {
			blocks, whole = make([]byte, size), false
		}
		if err := v.readDevice(blocks, off-skip); err != nil {
			return err
		}
		if err := v.checkBlocks(BlockNo(off/size), blocks, ino); err != nil {
			return err
		}
		n := len(blocks)
		if !whole {
			n = copy(p, blocks[skip:])
		}
		p, off = p[n:], off+int64(n)
	}
	if len(p) == 0 {
		return nil
	}
	return v.readDevice(p, off)
}

func (v *Volume) checkBlocks(at BlockNo, blocks []byte, ino Ino) error {
	err := v.checker.check(v.dev, at, blocks)
	if damage, ok := errors.AsType[*ChecksumError](err); ok {
		if ino == RootIno || ino >= ondisk.FirstUserIno {
			damage.Files = []Ino{ino}
		}
		if v.opts.Damaged != nil {
			v.opts.Damaged(damage)
		}
	}
	return err
}
