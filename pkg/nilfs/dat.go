package nilfs

import (
	"maps"
	"math/bits"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// maxRetiredWords bounds the memory of dat.retired to about 16 MiB.
const maxRetiredWords = 1 << 19

// dat is the table from virtual blocks to their places and lifetimes.
type dat struct {
	allocator
	// retired is a sparse bitmap of the blocks that end with the checkpoint
	// being built. Entering them late and in order writes each block of the
	// DAT once, however scattered the overwrites were.
	retired map[VBlockNo]uint64
}

// virtualLimit is where allocation starts over. No more virtual blocks are in
// use than the device has blocks, so a third of the numbers below it are free
// and runs of them share DAT blocks, while the DAT stays small.
func virtualLimit(deviceBlocks uint64) uint64 { return deviceBlocks + deviceBlocks/2 }

func (d *dat) allocate() (VBlockNo, error) {
	if g := &d.v.geo; d.cursor >= virtualLimit(g.Segments*uint64(g.BlocksPerSegment)) {
		d.cursor = 0
	}
	d.cursor = max(d.cursor, 1)
	n, err := d.take()
	return VBlockNo(n), err
}

func (d *dat) get(n VBlockNo) (ondisk.DATEntry, error) {
	b, err := d.entry(uint64(n))
	if err != nil {
		return ondisk.DATEntry{}, err
	}
	if b == nil {
		return ondisk.DATEntry{}, ondisk.Corruptf("virtual block %d is not in the DAT", n)
	}
	return ondisk.DecodeDATEntry(b), nil
}

func (d *dat) set(n VBlockNo, e ondisk.DATEntry) error {
	b, err := d.editEntry(uint64(n))
	if err == nil {
		e.Encode(b)
	}
	return err
}

func (d *dat) update(n VBlockNo, change func(*ondisk.DATEntry)) error {
	e, err := d.get(n)
	if err != nil {
		return err
	}
	change(&e)
	return d.set(n, e)
}

func (d *dat) translate(n VBlockNo) (BlockNo, error) {
	e, err := d.get(n)
	if err != nil {
		return 0, err
	}
	return d.v.checkPlace(e.Block)
}

// kill ends a block that no checkpoint needs.
func (d *dat) kill(n VBlockNo) error {
	return d.update(n, func(e *ondisk.DATEntry) { e.End = e.Start })
}

// retire ends a block that only earlier checkpoints need.
func (d *dat) retire(n VBlockNo) {
	if d.retired == nil {
		d.retired = map[VBlockNo]uint64{}
	}
	d.retired[n&^63] |= 1 << (n % 64)
}

// retiredBlocks is the most entry blocks that enterRetired makes dirty.
func (d *dat) retiredBlocks() int {
	perWord := (64 + int(d.layout.EntriesPerBlock) - 1) / int(d.layout.EntriesPerBlock)
	return min(len(d.retired)*perWord, d.sizeInBlocks())
}

func (d *dat) sizeInBlocks() int { return int(d.Sectors) * ondisk.SectorBytes / d.v.blockSize }

func (d *dat) enterRetired() error {
	for _, base := range slices.Sorted(maps.Keys(d.retired)) {
		if err := d.enterWord(base); err != nil {
			return err
		}
		if err := d.boundMemory(); err != nil {
			return err
		}
	}
	d.retired = nil
	return nil
}

func (d *dat) enterWord(base VBlockNo) error {
	no, inserting := d.v.nextCheckpoint(), d.v.inserting()
	end := func(e *ondisk.DATEntry) {
		if !inserting || e.Start == no { // later checkpoints may have the others
			e.End = no
		}
	}
	for word := d.retired[base]; word != 0; word &= word - 1 {
		if err := d.update(base+VBlockNo(bits.TrailingZeros64(word)), end); err != nil {
			return err
		}
	}
	delete(d.retired, base)
	return nil
}

// enterDense enters those of some retired blocks whose neighbours are mostly retired
// too. Waiting would save little for them, and leave the next checkpoint with it all.
func (d *dat) enterDense(blocks []ondisk.Entry) error {
	for _, e := range blocks {
		if base := VBlockNo(e.Ptr) &^ 63; bits.OnesCount64(d.retired[base]) >= 32 {
			if err := d.enterWordAndSpill(base); err != nil {
				return err
			}
		}
	}
	return nil
}

// enterWordAndSpill is for a sweep that seldom comes back to a block.
func (d *dat) enterWordAndSpill(base VBlockNo) error {
	if err := d.enterWord(base); err != nil || len(d.dirty)*d.v.blockSize < 2*prepareBytes {
		return err
	}
	return d.flush()
}

func (d *dat) boundRetired() error {
	if len(d.retired) < maxRetiredWords {
		return nil
	}
	return d.enterRetired()
}

// boundMemory logs the DAT early where a long sweep has made much of it dirty.
func (d *dat) boundMemory() error {
	if len(d.dirty) < maxDirtyBytes/d.v.blockSize {
		return nil
	}
	return d.flush()
}

func (d *dat) free(n VBlockNo) error {
	if err := d.setAllocated(uint64(n), false); err != nil {
		return err
	}
	return d.trim(uint64(n))
}

// Lifetimes implements Control.
func (v *Volume) Lifetimes(blocks []VBlockNo) ([]ondisk.DATEntry, error) {
	return lookUp(v, blocks, v.dat.get)
}

// LocateDAT implements Control.
func (v *Volume) LocateDAT(blocks []ondisk.BlockInfo) ([]BlockNo, error) {
	return lookUp(v, blocks, v.dat.placeOf)
}

func (d *dat) placeOf(b ondisk.BlockInfo) (BlockNo, error) {
	p, err := d.blocks.GetAt(b.Offset, int(b.Level))
	return BlockNo(p), err
}

// lookUp maps keys through get, letting writers in between batches.
func lookUp[K, V any](v *Volume, keys []K, get func(K) (V, error)) ([]V, error) {
	values := make([]V, 0, len(keys))
	for batch := range slices.Chunk(keys, listBatch) {
		err := v.view(func() error {
			for _, key := range batch {
				value, err := get(key)
				if err != nil {
					return err
				}
				values = append(values, value)
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return values, nil
}
