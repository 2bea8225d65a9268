package archive

import (
	"slices"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

func (g *rig) expectMoments(want ...nilfs.CheckpointNo) {
	g.t.Helper()
	var got []nilfs.CheckpointNo
	for _, m := range g.restoreAll() {
		got = append(got, m.Checkpoint)
	}
	if g.expectNoStrays(); !slices.Equal(got, want) {
		g.t.Errorf("the archive has %v, want %v", got, want)
	}
}

func TestForgottenMomentsAreErasedIfTheRestCanBeSentAgain(t *testing.T) {
	for _, stillLocal := range []bool{true, false} {
		g := newRig(t, 1)
		r := g.replicator(day)
		var nos []nilfs.CheckpointNo
		for range 4 {
			nos = append(nos, g.work(time.Second, 4))
			must(t, r.Push(t.Context()))
		}
		if !stillLocal {
			must(t, g.engine.DeleteCheckpoints(nos[:3]))
			g.sync()
		}
		r.Forgotten.Checkpoint = nos[2]
		must(t, r.Push(t.Context()))
		g.expectMoments(nos[2:]...)
		testenv.WantErr(t, "a forgotten moment", g.restore(g.open(), nos[1]), when.ErrOutOfRange)
		if lingering := r.To.(*Writer).Lingering(); lingering == stillLocal {
			t.Errorf("with the rest in the volume (%t), the store keeps the forgotten: %t", stillLocal, lingering)
		}

		// A writer that was never told of it brings nothing back.
		r = g.replicator(day)
		last := g.work(time.Second, 1)
		must(t, r.Push(t.Context()))
		g.expectMoments(nos[2], nos[3], last)
		r.Forgotten.Checkpoint = last
		must(t, r.Push(t.Context()))
		if g.expectMoments(last); len(g.open().head.Points) != 1 {
			t.Errorf("with all of the past forgotten, the store has %+v", g.open().head.Points)
		}
	}
}

func TestForgettingByTimeKeepsThatMomentAndSnapshots(t *testing.T) {
	g := newRig(t, 1)
	r := g.replicator(day)
	var nos []nilfs.CheckpointNo
	for range 4 {
		nos = append(nos, g.work(time.Minute, 4))
		must(t, r.Push(t.Context()))
	}
	must(t, g.engine.SetSnapshot(nos[0], true))
	g.sync()
	r.Forgotten.Time = g.model.Now().Add(-30 * time.Second)
	must(t, r.Push(t.Context()))
	g.expectMoments(nos[0], nos[2], nos[3])
}

func TestAMomentInAnOutageIsRefused(t *testing.T) {
	g := newRig(t, 1)
	r := g.replicator(DefaultHistory)
	g.work(time.Minute, 1)
	must(t, r.Push(t.Context()))
	g.work(time.Minute, 1)
	g.work(3*time.Hour, 1)
	must(t, r.Push(t.Context()))
	at, err := when.Parse("1h", nil)
	must(t, err)
	_, _, err = g.open().Find(at, g.model.Now())
	testenv.WantErr(t, "two hours after the last state", err, when.ErrOutOfRange)
}
