package nilfs

import (
	"encoding/binary"
	"math/bits"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/zero"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// allocator hands out the numbered entries of the DAT or an ifile.
type allocator struct {
	*file
	layout ondisk.AllocLayout
	cursor uint64 // where the search for a free entry starts
}

// entry gives entry n for reading, or nil where its block is a hole.
func (a *allocator) entry(n uint64) ([]byte, error) {
	s := a.layout.Entry(n)
	b, err := a.block(s.Block)
	if b == nil {
		return nil, err
	}
	return b[s.Byte:][:a.layout.EntrySize], nil
}

func (a *allocator) editEntry(n uint64) ([]byte, error) {
	s := a.layout.Entry(n)
	b, _, err := a.edit(s.Block)
	if err != nil {
		return nil, err
	}
	return b[s.Byte:][:a.layout.EntrySize], nil
}

func (a *allocator) allocated(n uint64) (bool, error) {
	g, bit := a.layout.Locate(n)
	bitmap, err := a.block(a.layout.Bitmap(g))
	return bitmap != nil && bitmap[bit/8]&(1<<(bit%8)) != 0, err
}

// findFree gives the first free entry at or after n.
func (a *allocator) findFree(n uint64) (uint64, error) {
	for g, bit := a.layout.Locate(n); ; g, bit = g+1, 0 {
		first := uint64(g) * a.layout.EntriesPerGroup
		desc := a.layout.Descriptor(g)
		counts, err := a.block(desc.Block)
		if err != nil {
			return 0, err
		}
		if counts != nil && binary.LittleEndian.Uint32(counts[desc.Byte:]) == 0 {
			continue
		}
		bitmap, err := a.block(a.layout.Bitmap(g))
		if bitmap == nil {
			return first + bit, err
		}
		for ; bit < a.layout.EntriesPerGroup; bit = bit&^63 + 64 {
			if free := ^binary.LittleEndian.Uint64(bitmap[bit/64*8:]) >> (bit % 64); free != 0 {
				return first + bit + uint64(bits.TrailingZeros64(free)), nil
			}
		}
	}
}

// take allocates the first free entry at or after the cursor.
func (a *allocator) take() (uint64, error) {
	n, err := a.findFree(a.cursor)
	if err != nil {
		return 0, err
	}
	a.cursor = n + 1
	return n, a.setAllocated(n, true)
}

// setAllocated flips the bit of entry n and keeps its group's count in step.
func (a *allocator) setAllocated(n uint64, used bool) error {
	g, bit := a.layout.Locate(n)
	desc := a.layout.Descriptor(g)
	counts, fresh, err := a.edit(desc.Block)
	if err != nil {
		return err
	}
	for i := 0; fresh && i < len(counts); i += 4 {
		binary.LittleEndian.PutUint32(counts[i:], uint32(a.layout.EntriesPerGroup))
	}
	bitmap, _, err := a.edit(a.layout.Bitmap(g))
	if err != nil {
		return err
	}
	mask := byte(1) << (bit % 8)
	if bitmap[bit/8]&mask != 0 == used {
		return ondisk.Corruptf("entry %d of metadata file %d is freed or allocated twice", n, a.ino)
	}
	bitmap[bit/8] ^= mask
	free := binary.LittleEndian.Uint32(counts[desc.Byte:])
	if used {
		free--
	} else {
		free++
	}
	binary.LittleEndian.PutUint32(counts[desc.Byte:], free)
	return nil
}

// trim punches out the block of the freed entry n if no entry in it is used.
func (a *allocator) trim(n uint64) error {
	g, bit := a.layout.Locate(n)
	per := a.layout.EntriesPerBlock
	bitmap, err := a.block(a.layout.Bitmap(g))
	if bitmap == nil {
		return err
	}
	first := bit / per * per
	covering := bitmap[first/8 : min((first+per+7)/8, uint64(len(bitmap)))]
	if !zero.All(covering) {
		return nil
	}
	return a.punch(a.layout.Entry(n).Block)
}
