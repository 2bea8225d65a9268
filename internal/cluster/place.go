package cluster

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

// downMargin covers the clocks of a node and the API server, and the delay with
// which a controller learns that a plugin is down.
const downMargin = 15 * time.Second

// Wish says where a new volume may go.
type Wish struct {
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

// Place gives the nodes to try in turn for a new volume. The caller may go on to
// the next only when one has answered that it has no room.
//
// No record is kept of earlier tries, so the nodes are asked whether one left
// the volume with them. Place fails if a node that could have it cannot say.
func (n *Nodes) Place(ctx context.Context, w Wish) ([]*Peer, error) {
	members, err := n.All()
	if err != nil {
		return nil, err
	}
	candidates := n.candidates(w, members)
	// A volume with a free choice never goes to a node that is down, so one that
	// has been down since before the first try cannot have it.
	suspect := map[ids.Node]bool{}
	for _, p := range candidates {
		suspect[p.Node] = p.DownSince.IsZero() || !p.DownSince.Add(downMargin).Before(w.Since)
	}
	mustAnswer := func(p *Peer) bool { return suspect[p.Node] && !w.Since.IsZero() }
	others := slices.DeleteFunc(members, func(p *Peer) bool {
		_, candidate := suspect[p.Node]
		return candidate || p.Node == w.Only
	})
	answers, err := survey(ctx, n, slices.Concat(candidates, others),
		func(p *Peer) bool { return mustAnswer(p) || p.responsive() },
		func(ctx context.Context, p *Peer) (bool, error) { return p.holds(ctx, w.Name) })
	if err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(answers, func(a Answer[bool]) bool { return a.Value }); i >= 0 {
		return []*Peer{answers[i].Peer}, nil
	}
	if w.Only != "" {
		return []*Peer{n.Peer(w.Only)}, nil
	}

	var order []*Peer
	for _, a := range answers[:len(candidates)] {
		switch {
		case a.Err == nil && a.Peer.DownSince.IsZero():
			order = append(order, a.Peer)
		case a.Err == nil || !suspect[a.Peer.Node]:
		case mustAnswer(a.Peer) || len(order) == 0:
			return nil, fmt.Errorf("node %s is %w, and an earlier try may have left volume %q there: bring its plugin back, "+
				"or delete the Node if it is gone for good, or delete the claim and create it again", a.Peer.Node, ErrUnavailable, w.Name)
		default:
			// With no time to go by every node is suspect, and one that is gone
			// would stop all volumes. It stops only those that get as far as it.
			return append(order, a.Peer), nil
		}
	}
	if len(order) == 0 {
		return nil, fmt.Errorf("every node that could take volume %q is %w", w.Name, ErrUnavailable)
	}
	return order, nil
}

// candidates lists the nodes among which there is a free choice, in an order on
// which all controllers agree.
func (n *Nodes) candidates(w Wish, members []*Peer) []*Peer {
	if w.Only != "" {
		return nil
	}
	peers := slices.Clone(members)
	if w.Allowed != nil {
		peers = nil
		for _, node := range slices.Compact(slices.Sorted(slices.Values(w.Allowed))) {
			peers = append(peers, n.Peer(node))
		}
	}
	preference := map[ids.Node]int{}
	for i, node := range slices.Backward(w.Preferred) {
		preference[node] = i - len(w.Preferred)
	}
	// Ranking by a hash spreads volumes, and keeps its order as nodes come and go.
	hash := map[ids.Node]ids.Key{}
	for _, p := range peers {
		hash[p.Node] = ids.KeyOf(ids.Volume, string(p.Node)+":"+w.Name, 0)
	}
	slices.SortFunc(peers, func(a, b *Peer) int {
		return cmp.Or(cmp.Compare(preference[a.Node], preference[b.Node]), cmp.Compare(hash[a.Node], hash[b.Node]))
	})
	return peers
}
