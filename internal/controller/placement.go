package controller

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

// downMargin covers the clocks of a node and the API server, and the delay with
// which a controller learns that a plugin is down.
const downMargin = 15 * time.Second

// placement says where a new volume may go.
type placement struct {
	// Name is the same in every retry.
	Name string
	// Allowed are the nodes that will do. Nil allows all.
	Allowed []ids.Node
	// Preferred are tried first, in this order.
	Preferred []ids.Node
	// Only, if set, is the one node that will do. The caller must keep to it in
	// its retries, until that node has refused.
	Only ids.Node
	// Since is a time before the first try, or zero if none is known.
	Since time.Time
}

// place gives the nodes to try in turn for a new volume. The caller may go on to
// the next only when one has answered that it has no room.
//
// No record is kept of earlier tries, so the nodes are asked whether one left
// the volume with them. place fails if a node that could have it cannot say.
func (n *Nodes) place(ctx context.Context, want placement) ([]*cluster.Peer, error) {
	members, err := n.All()
	if err != nil {
		return nil, err
	}
	candidates := n.candidates(want, members)
	// A volume with a free choice never goes to a node that is down, so one that
	// has been down since before the first try cannot have it.
	suspect := map[ids.Node]bool{}
	for _, p := range candidates {
		suspect[p.Node] = p.DownSince.IsZero() || !p.DownSince.Add(downMargin).Before(want.Since)
	}
	mustAnswer := func(p *cluster.Peer) bool { return suspect[p.Node] && !want.Since.IsZero() }
	others := slices.DeleteFunc(members, func(p *cluster.Peer) bool {
		_, candidate := suspect[p.Node]
		return candidate || p.Node == want.Only
	})
	answers, err := surveyAwaiting(ctx, n, slices.Concat(candidates, others),
		func(p *cluster.Peer) bool { return mustAnswer(p) || p.Responsive() },
		func(ctx context.Context, p *cluster.Peer) (bool, error) { return p.API().HasVolume(ctx, want.Name) })
	if err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(answers, func(a answer[bool]) bool { return a.Value }); i >= 0 {
		return []*cluster.Peer{answers[i].Peer}, nil
	}
	if want.Only != "" {
		return []*cluster.Peer{n.Peer(want.Only)}, nil
	}

	var order []*cluster.Peer
	for _, a := range answers[:len(candidates)] {
		switch {
		case a.Err == nil && a.Peer.DownSince.IsZero():
			order = append(order, a.Peer)
		case a.Err == nil || !suspect[a.Peer.Node]:
		case mustAnswer(a.Peer) || len(order) == 0:
			return nil, fmt.Errorf("node %s is %w, and an earlier try may have left volume %q there: bring its plugin back, "+
				"or delete the Node if it is gone for good, or delete the claim and create it again", a.Peer.Node, api.ErrUnavailable, want.Name)
		default:
			// With no time to go by every node is suspect, and one that is gone
			// would stop all volumes. It stops only those that get as far as it.
			return append(order, a.Peer), nil
		}
	}
	if len(order) == 0 {
		return nil, fmt.Errorf("every node that could take volume %q is %w", want.Name, api.ErrUnavailable)
	}
	return order, nil
}

// candidates lists the nodes among which there is a free choice, in an order on
// which all controllers agree.
func (n *Nodes) candidates(want placement, members []*cluster.Peer) []*cluster.Peer {
	if want.Only != "" {
		return nil
	}
	peers := slices.Clone(members)
	if want.Allowed != nil {
		peers = nil
		for _, node := range slices.Compact(slices.Sorted(slices.Values(want.Allowed))) {
			peers = append(peers, n.Peer(node))
		}
	}
	preference := map[ids.Node]int{}
	for i, node := range slices.Backward(want.Preferred) {
		preference[node] = i - len(want.Preferred)
	}
	// Ranking by a hash spreads volumes, and keeps its order as nodes come and go.
	hash := map[ids.Node]ids.Key{}
	for _, p := range peers {
		hash[p.Node] = ids.KeyOf(ids.Volume, string(p.Node)+":"+want.Name, 0)
	}
	slices.SortFunc(peers, func(a, b *cluster.Peer) int {
		return cmp.Or(cmp.Compare(preference[a.Node], preference[b.Node]), cmp.Compare(hash[a.Node], hash[b.Node]))
	})
	return peers
}

// permits reports whether a volume that does not exist yet could go to a node.
func (w placement) permits(node ids.Node) bool {
	if w.Only != "" {
		return node == w.Only
	}
	return w.Allowed == nil || slices.Contains(w.Allowed, node)
}
