package diff

import (
	"iter"
	"maps"
	"math/bits"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// inoSet has a bit for each inode number, in words of 64.
type inoSet map[nilfs.Ino]uint64

func (s inoSet) has(ino nilfs.Ino) bool { return s[ino/64]&(1<<(ino%64)) != 0 }

func (s inoSet) add(ino nilfs.Ino) { s[ino/64] |= 1 << (ino % 64) }

func (s inoSet) remove(ino nilfs.Ino) { s[ino/64] &^= 1 << (ino % 64) }

// ascending may still yield a number that was removed meanwhile.
func (s inoSet) ascending() iter.Seq[nilfs.Ino] {
	return func(yield func(nilfs.Ino) bool) {
		for _, i := range slices.Sorted(maps.Keys(s)) {
			for word := s[i]; word != 0; word &= word - 1 {
				if !yield(i*64 + nilfs.Ino(bits.TrailingZeros64(word))) {
					return
				}
			}
		}
	}
}
