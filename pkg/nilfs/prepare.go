package nilfs

import (
	"maps"
	"slices"
)

const (
	// prepareBytes is how much prepareCommit logs in one step.
	prepareBytes = 2 << 20
	// prepareWords is how many words of dat.retired it enters in one. Each may read two blocks.
	prepareWords = 32
)

// dirtyBlock names a block of a regular file.
type dirtyBlock struct {
	ino Ino
	off BlockOff
}

// prepareCommit does most of the work of a large checkpoint in short steps, so
// that commit, which lets no other caller in, has little left.
func (v *Volume) prepareCommit() error {
	v.retiring.Lock()
	defer v.retiring.Unlock()
	err := inSteps(v, prepareBytes/v.blockSize, v.present.dirtyData, v.present.writeIfDirty)
	if err != nil {
		return err
	}
	words := func(least int) []VBlockNo {
		if len(v.dat.retired) < 4*least {
			return nil
		}
		return slices.Sorted(maps.Keys(v.dat.retired))
	}
	return inSteps(v, prepareWords, words, v.dat.enterWordAndSpill)
}

// inSteps works through a list with the mutex released between steps. The list
// may be empty where it would hardly be longer than a step.
func inSteps[T any](v *Volume, size int, list func(size int) []T, do func(T) error) error {
	var items []T
	err := v.view(func() error {
		if v.writable() == nil && !v.present.editing {
			items = list(size)
		}
		return nil
	})
	for step := range slices.Chunk(items, size) {
		if err != nil {
			break
		}
		v.queue.Throttle()
		err = v.view(func() error {
			for _, item := range step {
				if err := inOrder(v.writable, func() error { return v.stop(do(item)) }); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return err
}

func (t *Tree) dirtyData(least int) (blocks []dirtyBlock) {
	if t.v.dirty < 2*least {
		return nil
	}
	for _, ino := range slices.Sorted(maps.Keys(t.files)) {
		if f := t.files[ino]; f.isUserData() {
			for _, off := range f.dirtyOffsets() {
				blocks = append(blocks, dirtyBlock{ino, off})
			}
		}
	}
	return blocks
}

func (t *Tree) writeIfDirty(b dirtyBlock) error {
	f := t.files[b.ino]
	if f == nil || !f.isUserData() || f.dirty[b.off] == nil {
		return nil
	}
	return f.writeDirty(b.off)
}
