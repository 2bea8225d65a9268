package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

const (
	// Snapshots are said to fill a volume when they and its files take
	// fullPercent of it, and they alone take snapshotPercent.
	fullPercent     = 90
	snapshotPercent = 10
	// stallAfter is five times the longest pause between the cleaner's beats.
	stallAfter = 5 * time.Minute
	// probeTime is how long a mount gets to answer. One that never does stalls the cleaner.
	probeTime = 5 * time.Second

	// PoolNearlyFull is a reason of both a pool and its thin volumes.
	PoolNearlyFull = "PoolNearlyFull"
)

// Severity says how bad a trouble is.
type Severity int

// The severities.
const (
	Degraded Severity = iota
	Inaccessible
	DataLoss
)

// Trouble is one thing that is wrong, for the health calls, the metrics and the
// Events alike. Messages are made of numbers and times, and quote nothing
// that a volume contains but the names of damaged files, and no credentials.
type Trouble struct {
	Reason, Message string
	Severity        Severity
	// extent makes it news again, when it changes.
	extent int
	// pool tells the troubles of missing pools apart.
	pool string
}

var (
	serverDeath = Trouble{
		Reason: "FUSEServerDied", Severity: Inaccessible,
		Message: "The volume's FUSE server has died. All that was fsynced is safe. Delete the pods that use the claim: new ones get a working mount.",
	}
	turnedReadOnly = Trouble{
		Reason:  "TurnedReadOnly",
		Message: "The volume takes no more writes, after an error. Check the node's disk and the room on it, then delete the pods that use the claim. If it happens again, run fsck.",
	}
	imageLost = Trouble{
		Reason: "ImageMissing", Severity: DataLoss,
		Message: "The volume's image is gone from the pool. If a pod still has the volume, copy its files out before that pod ends.",
	}
)

// Troubles lists what is wrong with a volume, each reason at most once.
func (n *Node) Troubles(ctx context.Context, v pool.Volume) (found []Trouble, _ error) {
	if err := n.PoolMissing(); err != nil {
		return []Trouble{{Reason: "PoolMissing", Severity: Inaccessible, Message: sentence(err)}}, nil //nolint:nilerr // that is the trouble
	}
	view, now := n.Pool.View(), time.Now()
	status := view.Status(cmp.Or(v.Shows.Volume, v.Key))
	if n := len(status.Damaged); n > 0 {
		found = append(found, Trouble{Reason: "DamageFound", Severity: DataLoss, extent: n, Message: fmt.Sprintf(
			"Checksums are wrong in %d of the volume's segments, which are set aside. Files may be damaged: check them against a backup, and check the node's disk.", n)})
	}
	if d := view.Damage(v.Key); now.Sub(d.Time) < remindAfter {
		found = append(found, Trouble{Reason: "DamagedRead", Severity: DataLoss, extent: len(d.Files),
			Message: d.String() + " Restore what is damaged from a backup, and check the node's disk."})
	}
	if _, err := os.Stat(string(view.Image(v.Key))); errors.Is(err, fs.ErrNotExist) {
		_, deleted := view.Volume(v.Key)
		if deleted != nil {
			return nil, nil //nolint:nilerr // the image has gone with its volume
		}
		return append(found, imageLost), nil
	}
	if loan, _ := view.Loan(v); loan.Charged > 0 {
		found = append(found, Trouble{Reason: "LoanCharged", Message: sentence(loan.Refusal())})
	}
	if s, _ := n.archiver.Status(v); s.Behind {
		found = append(found, archiveTrouble(s))
	}
	if s := n.standbyStatus(v); s != nil && s.Trouble != "" {
		found = append(found, Trouble{Reason: "StandbyBehind", Message: s.Trouble})
	}
	stage, err := n.Pool.Stage(v.Key)
	if err != nil || stage.Path == "" {
		return found, err
	}
	state, err := n.probe(ctx, v, stage)
	if err != nil {
		return found, err
	}
	if state.abandoned {
		found = append(found, serverDeath)
	}
	if state.stopped {
		found = append(found, turnedReadOnly)
	}
	if !state.writable {
		return found, nil
	}
	found = append(found, spaceTroubles(v, status, now)...)
	if beat, err := view.LastBeat(v.Key); err == nil && now.Sub(beat) > stallAfter {
		found = append(found, Trouble{Reason: "CleanerStalled", Message: fmt.Sprintf(
			"The cleaner has not looked after the volume since %s, so writes may run out of room. The administrator should read the cleaner's log on this node.",
			beat.UTC().Format(time.RFC3339))})
	}
	if room, err := n.PoolRoom(); err == nil && room.NearlyFull() && v.Settings.Thin {
		found = append(found, Trouble{Reason: PoolNearlyFull, Message: "The volume is thin, and its node's pool is nearly full. If that fills up, the volume stops taking writes."})
	}
	return found, nil
}

func capitalised(text string) string { return strings.ToUpper(text[:1]) + text[1:] }

func sentence(err error) string { return capitalised(err.Error()) + "." }

func spaceTroubles(v pool.Volume, s pool.Status, now time.Time) (found []Trouble) {
	if now.Sub(s.HistoryCut) < remindAfter {
		found = append(found, Trouble{Reason: "HistoryCutShort", Message: fmt.Sprintf(
			"History gave way to writes or to the pool, and no longer covers all of the last %s. kubectl nilfs status shows what is left, and why it borrows no more. "+
				"Expand the claim or raise historyLimit to keep more.", time.Duration(v.Settings.History))})
	}
	switch percent := v.Size / 100; {
	case s.Snapshots > snapshotPercent*percent && (s.Full || s.Live+s.Snapshots >= fullPercent*percent):
		found = append(found, Trouble{Reason: "SnapshotsFillVolume", Message: fmt.Sprintf(
			"Of the volume's %s, files take %s and snapshots another %s. Delete snapshots or expand the claim.",
			display.Bytes(v.Size), display.Bytes(s.Live), display.Bytes(s.Snapshots))})
	case s.Full:
		found = append(found, Trouble{Reason: "VolumeFull", Message: fmt.Sprintf(
			"Nothing more can be reclaimed, so writes may fail. Of the volume's %s, files take %s and history that must be kept %s. Delete files or expand the claim.",
			display.Bytes(v.Size), display.Bytes(s.Live), display.Bytes(s.History))})
	}
	return found
}

// mountState is what the mounts of a staged volume show.
type mountState struct {
	writable  bool // it is meant to take writes, and has not stopped
	stopped   bool
	abandoned bool
}

// probe keeps at most one question open for each volume, since a server may never answer.
func (n *Node) probe(ctx context.Context, v pool.Volume, stage pool.Stage) (mountState, error) {
	select {
	case result := <-n.probes.DoChan(string(v.Key), func() (any, error) { return n.mountState(v, stage) }):
		state, _ := result.Val.(mountState)
		return state, result.Err
	case <-time.After(probeTime):
		return mountState{writable: !v.Shared()}, nil
	case <-ctx.Done():
		return mountState{}, ctx.Err()
	}
}

func (n *Node) mountState(v pool.Volume, stage pool.Stage) (s mountState, err error) {
	image := n.Pool.Image(v.Key)
	if s.abandoned, err = mount.Abandoned(string(image)); err != nil {
		return s, err
	}
	// A mount that is being taken away may fail to answer, and is not in trouble.
	m, ours, _ := n.mountAt(v.Key, stage.Path)
	if !ours || v.Shared() || mount.Options(stage.Options).NoRecovery() || m.Dead() {
		return s, nil
	}
	s.stopped = m.RefusesWrites() || m.Backend() == mount.FUSE && engineStopped(m.Path, image)
	s.writable = !s.stopped
	return s, nil
}

// engineStopped asks a FUSE server for a change that changes nothing: there is no checkpoint 0.
func engineStopped(dir string, image volume.Image) bool {
	t, err := volume.OpenMount(dir, image)
	if err != nil {
		return false
	}
	defer t.Close()
	return errors.Is(t.Control.DeleteCheckpoints([]nilfs.CheckpointNo{0}), syscall.EIO)
}

// PoolRoom is the space on the pool's disk.
type PoolRoom struct {
	title       string
	free, total int64
}

// PoolRoom measures the pool.
func (n *Node) PoolRoom() (r PoolRoom, err error) {
	r.title = n.poolTitle()
	r.free, r.total, err = n.Pool.Room()
	return r, err
}

// NearlyFull reports whether the pool is in trouble.
func (r PoolRoom) NearlyFull() bool { return r.free < r.total/100*(100-fullPercent) }

// Trouble describes a pool that is nearly full.
func (r PoolRoom) Trouble() Trouble {
	return Trouble{Reason: PoolNearlyFull, Message: fmt.Sprintf(
		"%s has %s left of %s. Thick volumes go on, but thin ones stop taking writes when it is full. Delete volumes or enlarge the disk.",
		capitalised(r.title), display.Bytes(r.free), display.Bytes(r.total))}
}
