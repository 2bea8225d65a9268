package node

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"k8s.io/utils/ptr"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

func repliesOf(found ...Trouble) (replies []kubectlapi.Trouble) {
	for _, t := range found {
		replies = append(replies, kubectlapi.Trouble{Reason: t.Reason, Message: t.Message})
	}
	return replies
}

// Report describes the node and its pools. It opens no volume.
func (p *Pools) Report(ctx context.Context) kubectlapi.Node {
	report := kubectlapi.Node{Name: p.Default.Name, Backend: string(p.Default.autoBackend), NoKernel: plain(p.Default.noKernel), NoFUSE: !mount.HasFUSE()}
	for _, n := range p.All() {
		report.Pools = append(report.Pools, n.report(ctx))
	}
	p.mu.Lock()
	closed := maps.Clone(p.closed)
	p.mu.Unlock()
	missing := p.Unopened()
	for _, name := range slices.Sorted(maps.Keys(closed)) {
		absent := kubectlapi.Pool{Name: name, Absent: plain(closed[name])}
		if err := missing[name]; err != nil {
			absent.Troubles = repliesOf(missingTrouble(name, err))
		}
		report.Pools = append(report.Pools, absent)
	}
	return report
}

func (n *Node) report(ctx context.Context) kubectlapi.Pool {
	r := kubectlapi.Pool{Name: cmp.Or(n.PoolName, pool.DefaultName), VolumeTroubles: map[string]int{}}
	if err := n.PoolMissing(); err != nil {
		r.Absent, r.Troubles = "its directory is not the one that it was", repliesOf(missingTrouble(n.PoolName, err))
		return r
	}
	room, roomErr := n.PoolRoom()
	lending, lendErr := n.Pool.View().Lending()
	r.Size, r.Free, r.Lent, r.Lendable = room.total, room.free, n.Pool.Lent(), lending.Spare
	if err := cmp.Or(roomErr, lendErr); err != nil {
		r.Troubles = repliesOf(Trouble{Reason: "PoolUnreadable", Message: sentence(err)})
	} else if room.NearlyFull() {
		r.Troubles = repliesOf(room.Trouble())
	}
	for _, problem := range n.Pool.Problems() {
		r.Troubles = append(r.Troubles, kubectlapi.Trouble{Reason: "RecordDamaged", Message: sentence(problem)})
	}
	for _, v := range n.Pool.AllStored() {
		if held, err := n.Pool.Held(v.Key); err == nil && held.Standby {
			r.Copies++
		}
	}
	volumes, _ := n.Pool.Volumes(pool.Page{})
	for _, v := range volumes {
		r.Volumes, r.Claimed = r.Volumes+1, r.Claimed+v.Size
		if s := n.archiveStatus(v.Key); s != nil {
			r.ArchiveLag = new(max(s.Lag, ptr.Deref(r.ArchiveLag, 0)))
		}
		if s := n.standbyStatus(v); s != nil {
			r.StandbyLag = new(max(s.Lag, ptr.Deref(r.StandbyLag, 0)))
		}
	}
	for _, found := range n.troubled(ctx) {
		for _, t := range found {
			r.VolumeTroubles[t.Reason]++
		}
	}
	return r
}
