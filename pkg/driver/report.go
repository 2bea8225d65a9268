package driver

import (
	"context"
	"fmt"
	"maps"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/ident"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

const (
	// remindAfter keeps a lasting trouble in view: Events expire after an hour.
	remindAfter = 30 * time.Minute
	// Snapshots are said to fill a volume when they and its files take
	// fullPercent of it, and they alone take snapshotPercent.
	fullPercent     = 90
	snapshotPercent = 10
)

// trouble is one thing to warn of. Messages are made of numbers and times, and
// never quote what a volume contains.
type trouble struct {
	reason, message string
	// extent makes it news again, when it changes.
	extent int
}

var serverDeath = trouble{
	reason:  "FUSEServerDied",
	message: "The volume's FUSE server has died. All that was fsynced is safe. Delete the pods that use the claim: new ones get a working mount.",
}

func troubles(v pool.Volume, s pool.Status, now time.Time) (found []trouble) {
	if now.Sub(s.HistoryCut) < remindAfter {
		found = append(found, trouble{reason: "HistoryCutShort", message: fmt.Sprintf(
			"History gave way to writes, and now reaches back to %s instead of %s. Expand the claim to keep more.",
			s.Oldest.UTC().Format(time.RFC3339), time.Duration(v.Settings.History))})
	}
	switch percent := v.Size / 100; {
	case s.Snapshots > snapshotPercent*percent && (s.Full || s.Live+s.Snapshots >= fullPercent*percent):
		found = append(found, trouble{reason: "SnapshotsFillVolume", message: fmt.Sprintf(
			"Of the volume's %d MiB, files take %d MiB and snapshots another %d MiB. Delete snapshots or expand the claim.",
			v.Size>>20, s.Live>>20, s.Snapshots>>20)})
	case s.Full:
		found = append(found, trouble{reason: "VolumeFull", message: fmt.Sprintf(
			"Nothing more can be reclaimed, so writes may fail. Of the volume's %d MiB, files take %d MiB and history that must be kept %d MiB. Delete files or expand the claim.",
			v.Size>>20, s.Live>>20, s.History>>20)})
	}
	if n := len(s.Damaged); n > 0 {
		found = append(found, trouble{reason: "DamageFound", extent: n, message: fmt.Sprintf(
			"Checksums are wrong in %d of the volume's segments, which are set aside. Files may be damaged: check them against a backup, and check the node's disk.", n)})
	}
	return found
}

// reporter warns the owners of the staged volumes, once for each trouble until
// remindAfter has passed.
type reporter struct {
	api  cluster.API
	node ident.Node
	pool pool.View
	said map[topic]time.Time
	// died holds the deaths that are still to be told.
	died map[ident.Key]bool
}

type topic struct {
	volume ident.Key
	reason string
	extent int
}

// startReports is not waited for, since a stopped FUSE server can hold it up.
func (d *driver) startReports(ctx context.Context, c cluster.Cluster) {
	d.deaths = make(chan ident.Key, 1024)
	r := &reporter{api: c.API, node: d.node, pool: d.pool.View(), said: map[topic]time.Time{}, died: map[ident.Key]bool{}}
	go func() {
		for tick := time.Tick(c.ReportEvery); ; {
			select {
			case <-ctx.Done():
				return
			case key := <-d.deaths:
				r.died[key] = true
			case now := <-tick:
				if err := r.report(ctx, now); err != nil && ctx.Err() == nil {
					klog.ErrorS(err, "Cannot raise Events for now")
				}
			}
		}
	}()
}

// serverDied notes a dead mount that is about to be removed, which may be before
// the reporter has seen it.
func (d *driver) serverDied(key ident.Key) {
	select {
	case d.deaths <- key:
	default:
	}
}

func (r *reporter) report(ctx context.Context, now time.Time) error {
	maps.DeleteFunc(r.said, func(_ topic, at time.Time) bool { return now.Sub(at) >= remindAfter })
	images, err := mount.Abandoned()
	if err != nil {
		return err
	}
	for _, image := range images {
		if view, key, ok := pool.ViewOf(image); ok && view == r.pool {
			r.died[key] = true
		}
	}
	for key := range r.died {
		if v, err := r.pool.Volume(key); err == nil {
			if err := r.warn(ctx, v, serverDeath, now); err != nil {
				return err
			}
		}
		delete(r.died, key)
	}
	staged, err := r.pool.Staged()
	for key := range staged {
		v, err := r.pool.Volume(key)
		if err != nil {
			continue // every call about it says so
		}
		for _, t := range troubles(v, r.pool.Status(key), now) {
			if err := r.warn(ctx, v, t, now); err != nil {
				return err
			}
		}
	}
	return err
}

func (r *reporter) warn(ctx context.Context, v pool.Volume, t trouble, now time.Time) error {
	about := topic{v.Key, t.reason, t.extent}
	if _, said := r.said[about]; said {
		return nil
	}
	id := ident.ID{Kind: ident.Volume, Node: r.node, Key: v.Key}
	if err := r.api.Warn(ctx, cluster.Warning{VolumeName: v.Name, Volume: id, Reason: t.reason, Message: t.message}); err != nil {
		return err
	}
	klog.InfoS("Warned of a volume", "volume", v.Key, "reason", t.reason, "message", t.message)
	r.said[about] = now
	return nil
}
