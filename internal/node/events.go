package node

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/landmark"
)

// remindAfter keeps a lasting trouble in view: Events expire after an hour.
const remindAfter = 30 * time.Minute

// reporter warns the owners of the volumes and of the node, once for each trouble
// until remindAfter has passed.
type reporter struct {
	*Node
	cluster cluster.API
	said    map[topic]time.Time
	// died holds the deaths that are still to be told.
	died map[ids.Key]bool
}

type topic struct {
	volume ids.Key
	pool   string
	reason string
	extent int
}

// StartEvents warns of trouble until ctx ends. Close does not wait for that, since
// a stopped FUSE server can hold it up.
func (n *Node) StartEvents(ctx context.Context, c cluster.Cluster) {
	n.objects, n.deaths = c.API, make(chan ids.Key, 1024)
	r := &reporter{Node: n, cluster: c.API, said: map[topic]time.Time{}, died: map[ids.Key]bool{}}
	go func() {
		for tick := time.Tick(c.ReportEvery); ; {
			select {
			case <-ctx.Done():
				return
			case key := <-n.deaths:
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
func (n *Node) serverDied(key ids.Key) {
	select {
	case n.deaths <- key:
	default:
	}
}

func (r *reporter) report(ctx context.Context, now time.Time) error {
	maps.DeleteFunc(r.said, func(_ topic, at time.Time) bool { return now.Sub(at) >= remindAfter })
	for key := range r.died {
		if v, err := r.Pool.Volume(key); err == nil {
			if err := r.warn(ctx, v, serverDeath, now); err != nil {
				return err
			}
		}
		delete(r.died, key)
	}
	if r.Node == r.pools.Default {
		for name, missing := range r.pools.Unopened() {
			if err := r.warn(ctx, pool.Volume{}, missingTrouble(name, missing), now); err != nil {
				return err
			}
		}
	}
	if err := r.PoolMissing(); err != nil {
		return r.warn(ctx, pool.Volume{}, missingTrouble(r.PoolName, err), now)
	}
	if room, err := r.PoolRoom(); err == nil && room.NearlyFull() {
		if err := r.warn(ctx, pool.Volume{}, room.Trouble(), now); err != nil {
			return err
		}
	}
	for v, troubles := range r.troubled(ctx) {
		for _, t := range troubles {
			if err := r.warn(ctx, v, t, now); err != nil {
				return err
			}
		}
	}
	volumes, _ := r.Pool.Volumes(pool.Page{})
	for _, v := range volumes {
		for _, t := range r.largeLosses(v, now) {
			if err := r.warn(ctx, v, t, now); err != nil {
				return err
			}
		}
	}
	return nil
}

func missingTrouble(name string, err error) Trouble {
	return Trouble{Reason: "PoolMissing", Message: sentence(err), pool: name}
}

// lossOverAfter without a further step, a loss is taken to be complete.
const lossOverAfter = 10 * time.Second

// largeLosses are news for an Event, but nothing is wrong with the volume's health.
func (r *reporter) largeLosses(v pool.Volume, now time.Time) (news []Trouble) {
	if v.Shared() {
		return nil
	}
	for _, l := range r.Pool.Image(v.Key).Notes().Findings.Notable {
		if age := now.Sub(l.Ended); !l.Large() || age < lossOverAfter || age > remindAfter {
			continue
		}
		news = append(news, Trouble{Reason: "LargeLoss", extent: int(l.No), Message: fmt.Sprintf(
			"%s, by %s. If that was a mistake, %s", l.Loss, l.Ended.Format(time.RFC3339), remedy(v, l))})
	}
	return news
}

// warn takes the zero volume for the node.
func (r *reporter) warn(ctx context.Context, v pool.Volume, t Trouble, now time.Time) error {
	about := topic{v.Key, t.pool, t.Reason, t.extent}
	if _, said := r.said[about]; said {
		return nil
	}
	w := cluster.Warning{Node: r.Name, Reason: t.Reason, Message: t.Message}
	if v.Key != "" {
		w.VolumeName, w.Volume = v.Name, r.pools.id(ids.Volume, v.Key)
	}
	if err := r.cluster.Warn(ctx, w); err != nil {
		return err
	}
	klog.InfoS("Warned of a volume", "volume", v.Key, "reason", t.Reason, "message", t.Message)
	r.said[about] = now
	return nil
}

// remedy never advises overwriting without a warning, since that would wreck a running database.
func remedy(v pool.Volume, l landmark.Landmark) string {
	claim := cmp.Or(v.Claim.Name, "PVC")
	arguments := fmt.Sprintf("%s --at cp:%d", claim, l.No)
	if v.Claim.Namespace != "" {
		arguments += " -n " + v.Claim.Namespace
	}
	restore := fmt.Sprintf("this copies the state before it: kubectl nilfs restore %s --to %s-restored", arguments, claim)
	switch {
	case v.Block:
		return restore
	case l.Loss.Total() == l.Loss.Removed:
		return "run: kubectl nilfs undo " + arguments
	}
	return restore + "; and this puts all files back in place, which undoes every later change too, and is not for a running database: kubectl nilfs undo " + arguments + " --overwrite"
}
