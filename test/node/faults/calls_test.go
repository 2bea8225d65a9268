package faults

import (
	"github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
)

// call is a changing call in one situation.
type call struct {
	name    string
	prepare func(*world) action
}

// action is the call itself. A kubelet that gives it up calls undo; a sidecar calls nothing.
type action struct{ do, undo func() error }

var (
	files = spec{Name: "data"}
	disk  = spec{Name: "data", Access: drivertest.Block}
	sole  = spec{Name: "data", Access: drivertest.Access{Mode: csi.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER}}
)

func stage(v testVolume) action { return action{func() error { return v.Stage() }, v.Unstage} }

func publish(v testVolume) action { return action{func() error { return v.Publish() }, v.Unpublish} }

func (a action) reversed() action { return action{a.undo, a.do} }

func snapshot(v testVolume) action {
	return action{do: func() error { _, err := v.TrySnapshot("s"); return err }}
}

func (w *world) dropSnapshot(id string) action {
	return action{do: func() error { return w.DropSnapshot(id) }}
}

func expand(v testVolume) action {
	return action{do: func() error { _, err := v.Expand(2 * drivertest.Size); return err }}
}

func (w *world) reader() spec {
	return spec{Name: "reader", From: w.mounted(files).Snapshot("s"), Access: drivertest.ReadOnlyMany}
}

func (w *world) publishInline() action {
	v := w.Inline("scratch")
	w.inline = append(w.inline, v)
	return action{func() error { return v.PublishInline("size", "16Mi") }, v.Unpublish}
}

// mountingCalls go through the backend.
var mountingCalls = []call{
	{"stage", func(w *world) action { return stage(w.idle(files)) }},
	{"unstage", func(w *world) action { return stage(w.staged(files)).reversed() }},
	{"snapshot", func(w *world) action { return snapshot(w.mounted(files)) }},
	{"delete snapshot", func(w *world) action { return w.dropSnapshot(w.mounted(files).Snapshot("s")) }},
	{"expand", func(w *world) action { return expand(w.mounted(files)) }},
	{"group snapshot", func(w *world) action {
		members := []testVolume{w.mounted(files), w.mounted(spec{Name: "other"})}
		return action{do: func() error { _, err := w.TryGroup("g", members...); return err }}
	}},
	{"publish", func(w *world) action { return publish(w.staged(sole)) }},
	{"unpublish", func(w *world) action { return publish(w.mounted(files)).reversed() }},
	{"clone", func(w *world) action { return w.creation(spec{Name: "clone", From: w.mounted(files).ID}) }},
	{"publish block", func(w *world) action { return publish(w.staged(disk)) }},
	{"publish new block", func(w *world) action {
		v := w.made(spec{Name: blank, Access: drivertest.Block})
		w.Must(v.Stage())
		return publish(v)
	}},
	{"unpublish block", func(w *world) action { return publish(w.mounted(disk)).reversed() }},
	{"snapshot block", func(w *world) action { return snapshot(w.mounted(disk)) }},
	{"expand block", func(w *world) action { return expand(w.mounted(disk)) }},
	{"publish inline", (*world).publishInline},
	{"unpublish inline", func(w *world) action {
		a := w.publishInline()
		w.Must(a.do())
		return a.reversed()
	}},
}

// poolCalls are the same on both backends.
var poolCalls = []call{
	{"create", func(w *world) action { return w.creation(spec{Name: blank}) }},
	{"delete", func(w *world) action { return action{do: w.idle(files).Delete} }},
	{"delete with a snapshot", func(w *world) action {
		v := w.idle(files)
		v.Snapshot("s")
		return action{do: v.Delete}
	}},
	{"snapshot idle", func(w *world) action { return snapshot(w.idle(files)) }},
	{"delete idle snapshot", func(w *world) action { return w.dropSnapshot(w.idle(files).Snapshot("s")) }},
	{"delete last snapshot", func(w *world) action {
		v := w.idle(files)
		id := v.Snapshot("s")
		w.Must(v.Delete())
		return w.dropSnapshot(id)
	}},
	{"restore", func(w *world) action { return w.creation(spec{Name: "restored", From: w.idle(files).Snapshot("s")}) }},
	{"expand idle", func(w *world) action { return expand(w.idle(files)) }},
	{"modify", func(w *world) action {
		v := w.mounted(files)
		return action{do: func() error { return v.Modify(map[string]string{"history": "2h"}) }}
	}},
	{"delete group snapshot", func(w *world) action {
		g, err := w.TryGroup("g", w.mounted(files), w.idle(spec{Name: "other"}))
		w.Must(err)
		return action{do: func() error { return w.DropGroup(g) }}
	}},
	{"restore read-only", func(w *world) action { return w.creation(w.reader()) }},
	{"stage read-only", func(w *world) action { return stage(w.made(w.reader())) }},
	{"delete read-only", func(w *world) action {
		s := w.reader()
		v := w.made(s)
		w.Must(w.DropSnapshot(s.From))
		return action{do: v.Delete}
	}},
}
