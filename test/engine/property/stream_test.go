package property

import (
	"bytes"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/fsmodel"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/stream"
)

// replica receives streams of a machine's checkpoints.
type replica struct {
	dev *memdev.Device
	// copies gives the source's checkpoint for each snapshot here.
	copies map[nilfs.CheckpointNo]nilfs.CheckpointNo
	models map[nilfs.CheckpointNo]*fsmodel.Model
	newest nilfs.CheckpointNo
}

func newReplica(t *rapid.T) *replica {
	r := &replica{dev: memdev.New(1 << 30), copies: map[nilfs.CheckpointNo]nilfs.CheckpointNo{}, models: map[nilfs.CheckpointNo]*fsmodel.Model{}}
	ok(t, nilfs.Format(r.dev, nilfs.FormatOptions{BlockSize: rapid.SampledFrom([]int{1024, 2048, 4096}).Draw(t, "replica's block size")}))
	return r
}

// follow sends any checkpoint, from any base that both sides still have.
func (r *replica) follow(t *rapid.T, m *machine) {
	m.sync(t)
	source := stream.Source{Volume: m.v, At: m.newest}
	if rapid.IntRange(0, 3).Draw(t, "go back") == 3 {
		source.At = m.pick(t)
	}
	bases := slices.DeleteFunc(slices.Sorted(maps.Values(r.copies)), func(no nilfs.CheckpointNo) bool { return m.history[no] == nil })
	if len(bases) == 0 {
		*r = *newReplica(t)
	} else {
		slices.Reverse(bases)
		source.From = rapid.SampledFrom(bases).Draw(t, "base")
	}
	var pipe bytes.Buffer
	ok(t, stream.Send(t.Context(), &pipe, source))
	reader, err := stream.NewReader(&pipe)
	ok(t, err)
	r.newest, err = reader.Apply(t.Context(), r.dev, stream.Options{Rollback: source.From != r.copies[r.newest]})
	ok(t, err)
	r.copies[r.newest], r.models[r.newest] = source.At, m.history[source.At]
}

func (r *replica) verify(t *rapid.T) {
	fsck(t, r.dev)
	v := open(t, r.dev, nilfs.Options{ReadOnly: true})
	ok(t, r.models[r.newest].State().Check(v.Present()))
	for no, model := range r.models {
		tree, err := v.At(no)
		ok(t, err)
		ok(t, model.State().Check(tree))
	}
}

func replicate(t *rapid.T) *replica {
	m, r := newMachine(t), newReplica(t)
	follow := func(t *rapid.T) { r.follow(t, m) }
	t.Repeat(map[string]func(*rapid.T){
		"change": m.change, "change more": m.change, "change again": m.change, "send": follow, "send again": follow,
		"snapshot": m.snapshot, "clean": m.clean, "roll back": m.rollBack, "crash": m.crashAfterDataSync,
	})
	follow(t)
	r.verify(t)
	return r
}

func TestChainsOfStreams(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) { replicate(t) })
}
