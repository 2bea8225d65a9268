package crash

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/fsmodel"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/check"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// rot gives a copy of the run's closed volume, with a few written blocks zeroed.
// The newest log is among them at times.
func (w *run) rot() (*memdev.Device, error) {
	dev := w.dev.Clone()
	var logs []write
	for _, e := range w.dev.epochs {
		logs = append(logs, slices.DeleteFunc(slices.Clone(e.writes), func(w write) bool { return len(w.data) < 2048 })...)
	}
	size, _ := dev.Size()
	for i := w.r.IntN(3); i >= 0 && len(logs) > 0; i-- {
		log := logs[len(logs)-1-w.r.IntN(1+w.r.IntN(len(logs)))]
		if off := log.off + int64(w.r.IntN(len(log.data)))&^1023; off < size-8192 {
			if _, err := dev.WriteAt(make([]byte, 1024), off); err != nil {
				return nil, err
			}
		}
	}
	return dev, nil
}

func repair(dev nilfs.Device) (*check.Outcome, error) {
	o, err := check.Repair(context.Background(), dev)
	if err == nil && len(o.After.Problems) > 0 {
		err = fmt.Errorf("given up: %v", o.After.Problems)
	}
	return o, err
}

// accounted wants the losses to name each file that is not as it was, under one
// of its names or by a directory above it.
func accounted(no nilfs.CheckpointNo, want, got fsmodel.State, losses []check.Finding) error {
	named := map[string]bool{}
	for path, f := range want {
		if slices.ContainsFunc(losses, func(l check.Finding) bool {
			above := l.Path != "" && strings.HasPrefix(path[1:]+"/", strings.TrimSuffix(l.Path, "/")+"/")
			return l.Checkpoint == no && (above || l.Ino == ondisk.IFileIno) || no != 0 && got == nil && strings.Contains(l.Message, "cpfile")
		}) {
			named[path], named[f.SameAs] = true, true
		}
	}
	delete(named, "")
	for _, path := range slices.Sorted(maps.Keys(want)) {
		a, b := want[path], got[path]
		known := named[path] || named[a.SameAs]
		if a.Links, b.Links, a.SameAs, b.SameAs = 0, 0, "", ""; a != b && !known {
			return fmt.Errorf("checkpoint %d: %q was %+v and is %+v, but the losses are %v", no, path, a, b, losses)
		}
	}
	return nil
}

// cutRepair damages the volume that a run has left. A repair must own up to all
// that it loses, and one that is cut short and run again must end the same.
func (x *explorer) cutRepair(w *run) error {
	damaged, err := w.rot()
	if err != nil {
		return err
	}
	dev := record(damaged)
	o, err := repair(dev)
	if err != nil {
		return allowFull(err)
	}
	dev.endEpoch()
	result, err := readVersion(dev)
	if err != nil {
		return err
	}
	want := w.versions[len(w.versions)-1]
	if !slices.ContainsFunc(o.Losses, func(l check.Finding) bool { return strings.HasPrefix(l.Message, "all changes after") }) {
		err = accounted(0, want.present, result.present, o.Losses)
		for no, state := range want.snapshots {
			err = errors.Join(err, accounted(no, state, result.snapshots[no], o.Losses))
		}
	}
	if err != nil {
		return fmt.Errorf("%w\nfound: %v\nrepairs: %v", err, o.Before.Problems, o.Repairs)
	}
	for i, e := range dev.epochs {
		for cut := range e.cuts(w.r) {
			if err == nil {
				_, err = repair(cut)
			}
			if err == nil {
				_, err = x.try(cut, []version{result})
			}
			if x.count("repair"); err != nil {
				return fmt.Errorf("after flush %d: %w", i, err)
			}
		}
	}
	return err
}
