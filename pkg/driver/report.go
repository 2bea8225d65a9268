package driver

import (
	"context"
	"maps"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

// remindAfter keeps a lasting trouble in view: Events expire after an hour.
const remindAfter = 30 * time.Minute

// reporter warns the owners of the volumes and of the node, once for each trouble
// until remindAfter has passed.
type reporter struct {
	*driver
	api  cluster.API
	said map[topic]time.Time
	// died holds the deaths that are still to be told.
	died map[ids.Key]bool
}

type topic struct {
	volume ids.Key
	reason string
	extent int
}

// startReports is not waited for, since a stopped FUSE server can hold it up.
func (d *driver) startReports(ctx context.Context, c cluster.Cluster) {
	d.deaths = make(chan ids.Key, 1024)
	r := &reporter{driver: d, api: c.API, said: map[topic]time.Time{}, died: map[ids.Key]bool{}}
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
func (d *driver) serverDied(key ids.Key) {
	select {
	case d.deaths <- key:
	default:
	}
}

func (r *reporter) report(ctx context.Context, now time.Time) error {
	maps.DeleteFunc(r.said, func(_ topic, at time.Time) bool { return now.Sub(at) >= remindAfter })
	for key := range r.died {
		if v, err := r.pool.Volume(key); err == nil {
			if err := r.warn(ctx, v, serverDeath, now); err != nil {
				return err
			}
		}
		delete(r.died, key)
	}
	if room, err := r.poolRoom(); err == nil && room.nearlyFull() {
		if err := r.warn(ctx, pool.Volume{}, room.trouble(), now); err != nil {
			return err
		}
	}
	for v, troubles := range r.troubled(ctx, "") {
		for _, t := range troubles {
			if err := r.warn(ctx, v, t, now); err != nil {
				return err
			}
		}
	}
	return nil
}

// warn takes the zero volume for the node.
func (r *reporter) warn(ctx context.Context, v pool.Volume, t trouble, now time.Time) error {
	about := topic{v.Key, t.reason, t.extent}
	if _, said := r.said[about]; said {
		return nil
	}
	w := cluster.Warning{Node: r.config.NodeID, Reason: t.reason, Message: t.message}
	if v.Key != "" {
		w.VolumeName, w.Volume = v.Name, ids.ID{Kind: ids.Volume, Node: r.node, Key: v.Key}
	}
	if err := r.api.Warn(ctx, w); err != nil {
		return err
	}
	klog.InfoS("Warned of a volume", "volume", v.Key, "reason", t.reason, "message", t.message)
	r.said[about] = now
	return nil
}
