package faults

import (
	"errors"
	"io"
	"os"
	"slices"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
)

type (
	spec       = drivertest.Spec
	testVolume = drivertest.Volume
)

// blank names the volume that nothing is written to.
const blank = "blank"

// world is a node on which all volumes and snapshots hold the same content.
type world struct {
	*drivertest.Driver
	t       *testing.T
	content string
	specs   map[string]spec       // of each volume that may exist, by key
	created map[string]testVolume // by name
	inline  []testVolume
}

func newWorld(t *testing.T, d *drivertest.Driver) *world {
	return &world{Driver: d, t: t, content: drivertest.Noise(64 << 10), specs: map[string]spec{}, created: map[string]testVolume{}}
}

// creation gives the call that makes a volume.
func (w *world) creation(s spec) action {
	w.specs[string(ids.KeyOf(ids.Volume, s.Name, 0))] = s
	return action{do: func() error { _, err := w.TryCreate(s); return err }}
}

func (w *world) made(s spec) testVolume {
	if _, known := w.created[s.Name]; !known {
		w.Must(w.creation(s).do())
		w.created[s.Name] = w.Create(s)
	}
	return w.created[s.Name]
}

func (w *world) open(v testVolume, flag int) *os.File {
	path := v.Path("f")
	if v.Block {
		path = v.Target
	}
	f, err := os.OpenFile(path, flag, 0o644)
	w.Must(err)
	return f
}

func (w *world) write(v testVolume) *os.File {
	f := w.open(v, os.O_WRONLY|os.O_CREATE)
	_, err := f.WriteString(w.content)
	w.Must(err)
	return f
}

// mounted gives a published volume, in which the content is not synced yet.
func (w *world) mounted(s spec) testVolume {
	v := w.made(s)
	w.Must(errors.Join(v.Stage(), v.Publish()))
	w.Must(w.write(v).Close())
	return v
}

func (w *world) staged(s spec) testVolume {
	v := w.mounted(s)
	w.Must(v.Unpublish())
	return v
}

func (w *world) idle(s spec) testVolume {
	v := w.staged(s)
	w.Must(v.Unstage())
	return v
}

// verify reads a volume, and shows that it is neither frozen nor read-only.
func (w *world) verify(s spec) testVolume {
	v := w.made(s)
	w.Must(errors.Join(v.Stage(), v.Publish()))
	if s.Name != blank {
		f := w.open(v, os.O_RDONLY)
		got, err := io.ReadAll(io.LimitReader(f, int64(len(w.content))))
		if w.Must(errors.Join(err, f.Close())); string(got) != w.content {
			w.t.Errorf("volume %s holds %d bytes %.20q", s.Name, len(got), got)
		}
	}
	if s.Mode != drivertest.ReadOnlyMany.Mode {
		f := w.write(v)
		w.Must(errors.Join(f.Sync(), f.Close()))
	}
	w.Must(errors.Join(v.Unpublish(), v.Unstage()))
	return v
}

// verifyAndEmpty reads every volume and snapshot, and then deletes them.
func (w *world) verifyAndEmpty() {
	for _, v := range w.inline {
		w.Must(v.Unpublish())
	}
	listed, snapshots := w.list()
	var volumes []testVolume
	for _, v := range listed {
		volumes = append(volumes, w.verify(w.specs[drivertest.KeyOf(v.GetVolumeId())]))
	}
	for _, s := range snapshots {
		source := w.specs[drivertest.KeyOf(s.GetSourceVolumeId())]
		w.Must(w.verify(spec{Name: "of " + s.GetSnapshotId(), From: s.GetSnapshotId(), Access: source.Access}).Delete())
	}
	for _, s := range snapshots {
		w.Must(w.DropSnapshot(s.GetSnapshotId()))
	}
	for _, v := range volumes {
		v.Check()
	}
	// A read-only restore holds a mark in its source, so it goes first.
	slices.SortFunc(volumes, func(a, b testVolume) int { return int(b.Mode - a.Mode) })
	for _, v := range volumes {
		if v.Mode != drivertest.ReadOnlyMany.Mode && len(v.Marks()) > 0 {
			w.t.Errorf("checkpoints %v of %s are still snapshots", v.Marks(), v.ID)
		}
		w.Must(v.Delete())
	}
	w.ExpectEmpty()
	w.Eventually("the servers have ended", func() bool { return len(w.Servers()) == 0 })
}
