package node

import (
	"context"
	"errors"
	"maps"
	"os"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

const (
	// watchPoolEvery is how often the pool's disk is measured.
	watchPoolEvery = 250 * time.Millisecond
	// shortPoolEvery is how often the volumes are looked at while it is short, but no call waits.
	shortPoolEvery = 2 * time.Second
	// reviewEvery is how often the volumes that are not mounted are looked at, while the disk has room.
	reviewEvery = 30 * time.Second
	// lockPatience is how long the collector waits for a volume that a call is working on.
	lockPatience = 100 * time.Millisecond
)

// collector calls in the loans that no cleaner does: those of volumes that are not
// mounted, and the deleted volumes that are kept.
type collector struct {
	*Node
	reviewed time.Time
	// retry is when to try a volume again that gave nothing back.
	retry  map[attempt]time.Time
	recall pool.Recall
}

type attempt struct {
	volume    ids.Key
	atAnyCost bool
}

func (n *Node) collectLoans(ctx context.Context) {
	c := collector{Node: n, retry: map[attempt]time.Time{}}
	var looked time.Time
	for ctx.Err() == nil {
		progress := false
		lending, err := n.Pool.View().Lending()
		if err != nil {
			klog.V(2).InfoS("Cannot tell what the pool lends", "err", err)
		}
		review := time.Since(c.reviewed) > reviewEvery
		if review {
			c.review(ctx)
		}
		if lending.Dire > 0 {
			n.Pool.SweepPartials(true)
		}
		// A disk that claims have filled stays short, and most of the time has nothing to collect.
		awaited := lending.Dire > lending.Short
		if review || looked.IsZero() || lending.Owed > 0 && (awaited || time.Since(looked) > shortPoolEvery) {
			progress, looked = c.collect(ctx, lending), time.Now()
		}
		if progress {
			looked = time.Time{}
			continue
		}
		select {
		case <-ctx.Done():
		case <-time.After(watchPoolEvery):
		}
	}
}

// review removes the deleted volumes whose time is up, and measures idle ones that
// have changed, since a snapshot may have come to hold their loan or let it go.
func (c *collector) review(ctx context.Context) {
	c.reviewed = time.Now()
	c.setTerms()
	c.markPool()
	c.Pool.SweepPartials(false)
	maps.DeleteFunc(c.retry, func(_ attempt, at time.Time) bool { return time.Now().After(at) })
	for _, key := range c.Pool.Untidy() {
		if _, err := c.Pool.Volume(key); Absent(err) {
			c.whileIdle(ctx, key, func() error { return c.Pool.Collect(key) })
		}
	}
	for _, v := range c.Pool.AllStored() {
		loan, err := c.Pool.View().Loan(v)
		if err != nil || loan.Borrowed+loan.Charged == 0 {
			continue
		}
		if info, err := os.Stat(string(c.Pool.Image(v.Key))); err == nil && info.ModTime().After(c.Pool.View().Status(v.Key).Updated) {
			c.whileIdle(ctx, v.Key, func() error {
				_, err := cleaner.Measure(ctx, c.Pool, v)
				return err
			})
		}
	}
}

// setTerms is tried again and again, since the disk may be full.
func (n *Node) setTerms() {
	if n.PoolMissing() != nil {
		return // they have the ID, which belongs in no other directory
	}
	if err := n.Pool.SetTerms(n.terms); err != nil {
		klog.ErrorS(err, "Cannot write the pool's terms of lending")
	}
}

// collect takes one step, and reports whether that got anywhere. No volume loses
// what is valuable while another, staged or not, still returns what is not.
func (c *collector) collect(ctx context.Context, lending pool.Lending) bool {
	stalled := c.recall.Stalled(lending.Owed) || lending.Owed == 0
	return c.askEach(ctx, lending, false) || stalled && c.askEach(ctx, lending, true) || lending.Dire > 0 && c.giveUpOldest(ctx)
}

func (c *collector) askEach(ctx context.Context, lending pool.Lending, atAnyCost bool) (progress bool) {
	for _, v := range c.Pool.AllStored() {
		try := attempt{v.Key, atAnyCost}
		if progress || ctx.Err() != nil || time.Now().Before(c.retry[try]) || !c.owes(v, lending) {
			continue
		}
		c.whileIdle(ctx, v.Key, func() (err error) {
			progress, err = c.giveBack(ctx, try)
			// Another volume may just have returned enough.
			if after, _ := c.Pool.View().Lending(); !progress && c.owes(v, after) {
				c.retry[try] = time.Now().Add(2 * reviewEvery)
			}
			return err
		})
	}
	return progress
}

// giveBack reads the record anew, since the volume may have been expanded before its lock was taken.
func (c *collector) giveBack(ctx context.Context, try attempt) (progress bool, _ error) {
	key := try.volume
	record, err := c.Pool.Stored(key)
	if err != nil {
		return false, err
	}
	// Writing to a damaged image would go back to an older checkpoint, for good.
	if err := c.Pool.Image(key).CheckRecent(); err != nil {
		return false, err
	}
	v, err := c.Pool.OpenVolume(ctx, key)
	if err != nil {
		return false, err
	}
	progress, err = cleaner.GiveBack(ctx, c.Pool, record, v, try.atAnyCost)
	return progress, errors.Join(err, v.Close())
}

func (c *collector) owes(v pool.Volume, lending pool.Lending) bool {
	view := c.Pool.View()
	if v.Settings.Thin && lending.Short > 0 {
		if s := view.Status(v.Key); s.History > s.Required {
			return true
		}
	}
	loan, err := view.Loan(v)
	return err == nil && loan.Borrowed > 0 && (lending.Owed > 0 || loan.Borrowed+loan.Charged > loan.Limit)
}

// giveUpOldest removes a kept volume, if all other loans together are not enough.
func (c *collector) giveUpOldest(ctx context.Context) (progress bool) {
	kept := c.Pool.Kept()
	if len(kept) == 0 {
		return false
	}
	var others int64
	whole := map[ids.Key]bool{}
	for _, d := range c.Pool.Debts() {
		if whole[d.Key] = d.Kept; !d.Kept {
			others += d.Bytes
		}
	}
	// Measured after the debts, so that a loan that has just come back is not missed in both.
	if lending, err := c.Pool.View().Lending(); err != nil || lending.Dire <= others {
		return false
	}
	for _, v := range kept {
		if whole[v.Key] && !progress {
			c.whileIdle(ctx, v.Key, func() error {
				klog.InfoS("Removing a deleted volume early, because the pool needs its room", "volume", v.Key, "claim", v.Claim)
				err := c.Pool.GiveUp(v.Key)
				progress = err == nil
				return err
			})
		}
	}
	return progress
}

// whileIdle runs f under a volume's lock, unless the volume is mounted or a call has it.
func (c *collector) whileIdle(ctx context.Context, key ids.Key, f func() error) {
	image := c.Pool.Image(key)
	waiting, cancel := context.WithTimeout(ctx, lockPatience)
	defer cancel()
	if mounts, err := image.Mounts(); err != nil || len(mounts) > 0 {
		return
	}
	unlock, err := image.Lock(waiting)
	if err != nil {
		return
	}
	defer unlock()
	if mounts, err := image.Mounts(); err != nil || len(mounts) > 0 || image.AwaitStart(ctx, 0) != nil {
		return
	}
	if err := f(); err != nil && ctx.Err() == nil && !Absent(err) {
		klog.ErrorS(err, "Cannot look after a volume that is not mounted", "volume", key)
	}
}
