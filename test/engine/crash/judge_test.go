package crash

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/fsmodel"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/check"
)

func readVersion(dev nilfs.Device) (found version, err error) {
	v, err := nilfs.Open(dev, nilfs.Options{ReadOnly: true})
	if err != nil {
		return found, err
	}
	defer v.Abort()
	found.snapshots = map[nilfs.CheckpointNo]fsmodel.State{}
	for cp, err := range nilfs.AllSnapshots(v) {
		if err != nil {
			return found, err
		}
		tree, err := v.At(cp.No)
		if err != nil {
			return found, err
		}
		if found.snapshots[cp.No], err = fsmodel.Read(tree); err != nil {
			return found, fmt.Errorf("snapshot %d: %w", cp.No, err)
		}
	}
	found.present, err = fsmodel.Read(v.Present())
	return found, err
}

func (v version) equal(other version) bool {
	return maps.Equal(v.present, other.present) && maps.EqualFunc(v.snapshots, other.snapshots, maps.Equal)
}

// crashed is a device after a power cut, and the version that it recovers to.
type crashed struct {
	dev *memdev.Device
	version
}

// examined is a recovered device that has passed fsck, with what it holds.
type examined struct {
	dev   *memdev.Device
	reads map[int64]int // all that the examination read: lengths by offset
	found version
}

func examine(dev *memdev.Device) (e examined, err error) {
	e = examined{dev: dev, reads: map[int64]int{}}
	dev.Hook(func(_ memdev.Op, off int64, p []byte) error {
		e.reads[off] = max(e.reads[off], len(p))
		return nil
	})
	defer dev.Hook(nil)
	report, err := check.Run(context.Background(), dev, check.EveryCheckpoint)
	if err != nil {
		return e, err
	} else if len(report.Problems) > 0 {
		return e, fmt.Errorf("fsck: %v", report.Problems)
	}
	e.found, err = readVersion(dev)
	return e, err
}

// judge recovers crash states. Many recover to the same bytes, but for garbage
// that nothing reads, and those need not be examined again.
type judge struct {
	recent       []examined
	ours, theirs []byte
}

func (j *judge) covers(e examined, dev *memdev.Device) bool {
	size, _ := dev.Size()
	if theirs, _ := e.dev.Size(); size != theirs {
		return false
	}
	for _, off := range slices.Sorted(maps.Keys(e.reads)) {
		n := e.reads[off]
		j.ours, j.theirs = slices.Grow(j.ours[:0], n)[:n], slices.Grow(j.theirs[:0], n)[:n]
		_, err := dev.ReadAt(j.ours, off)
		if _, theirErr := e.dev.ReadAt(j.theirs, off); err != nil || theirErr != nil || !bytes.Equal(j.ours, j.theirs) {
			return false
		}
	}
	return true
}

// try recovers a device, which must then be sound and hold one of the versions.
func (j *judge) try(dev *memdev.Device, allowed []version) (c crashed, err error) {
	c.dev = dev.Clone()
	if err = recoverDevice(dev); err == nil {
		c.version, err = j.recovered(dev, allowed)
	}
	return c, err
}

func recoverDevice(dev nilfs.Device) error {
	v, err := nilfs.Open(dev, nilfs.Options{Manual: true, Now: func() time.Time { return time.Unix(2e9, 0) }})
	if err != nil {
		return err
	}
	return v.Close()
}

// recovered gives the one of the versions that a sound device holds.
func (j *judge) recovered(dev *memdev.Device, allowed []version) (version, error) {
	i := slices.IndexFunc(j.recent, func(e examined) bool { return j.covers(e, dev) })
	if i < 0 {
		e, err := examine(dev)
		if err != nil {
			return version{}, err
		}
		i, j.recent = 0, append([]examined{e}, j.recent[:min(len(j.recent), 2)]...)
	}
	found := j.recent[i].found
	if i = slices.IndexFunc(allowed, found.equal); i < 0 {
		want := allowed[len(allowed)-1]
		return version{}, errors.New("it holds no version that it may (-newest +got):\n" +
			cmp.Diff(want.present, found.present) + cmp.Diff(want.snapshots, found.snapshots))
	}
	return allowed[i], nil
}
