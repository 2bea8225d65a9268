package mover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
)

// maxReasons bounds the message that says why no node fits.
const maxReasons = 8

// search is one for a node that takes some volumes together.
type search struct {
	volumes []cluster.Placement
	// pods should fit there. With mustFit, no other node will do.
	pods    []*corev1.Pod
	mustFit bool
	follows func(ids.ID) bool
	// preferred come first, and then those outside the zone that is to be avoided, if any.
	preferred []ids.Node
	avoidZone string
	excluded  []ids.Node
}

func (m *Mover) searchFor(volumes ...cluster.Placement) search {
	s := search{volumes: volumes, follows: func(ids.ID) bool { return true }}
	for _, p := range volumes {
		s.pods, s.preferred = append(s.pods, m.objects.podsOf(p.Claim)...), append(s.preferred, copiesOf(p)...)
	}
	return s
}

// misfit says why the pods could not run on a node.
func (m *Mover) misfit(s search, node *corev1.Node) (why string) {
	if len(s.pods) == 0 {
		return keepsOff(node, &corev1.Pod{})
	}
	for _, pod := range s.pods {
		why = cmp.Or(why, m.objects.misfit(node, pod, s.follows))
	}
	return why
}

// refusal says why a node cannot hold the volumes.
func (m *Mover) refusal(ctx context.Context, s search, node ids.Node) (why string) {
	switch {
	case m.objects.node(node) == nil:
		return "there is no such node"
	case m.objects.outOfService(node):
		return "it is out of service"
	case !m.answering(node):
		return "its plugin does not answer, or is too old"
	}
	var wanted map[string]int64
	for _, p := range s.volumes {
		if slices.Contains(p.Deposed, node) {
			return "it has yet to set aside what a failover has left there"
		}
		ctx, cancel := context.WithTimeout(ctx, callTime)
		room, err := m.nodes.Peer(node).Replication().CheckRoom(ctx, &nodeapi.CheckRoomRequest{VolumeId: p.Volume.String(), Record: []byte(p.Wishes.Record), WantedBytes: wanted})
		if cancel(); err != nil {
			return strings.TrimPrefix(status.Convert(err).Message(), "node "+string(node)+": ")
		}
		wanted = room.GetWantedBytes()
	}
	return ""
}

// choose ranks by a hash where nothing else decides, so that all controllers agree, and a pod's claims stay together.
func (m *Mover) choose(ctx context.Context, s search) (ids.Node, error) {
	peers, err := m.nodes.All()
	if err != nil {
		return "", err
	}
	type candidate struct {
		node         ids.Node
		misfit, rank string
	}
	seed := s.volumes[0].Volume.String()
	if len(s.pods) > 0 {
		seed = s.pods[0].Namespace + "/" + s.pods[0].Name
	}
	var candidates []candidate
	for _, peer := range peers {
		node := m.objects.node(peer.Node)
		if node == nil || peer.Node == s.volumes[0].Owner || slices.Contains(s.excluded, peer.Node) {
			continue
		}
		c := candidate{node: peer.Node, misfit: m.misfit(s, node)}
		sameZone := s.avoidZone != "" && node.Labels[corev1.LabelTopologyZone] == s.avoidZone
		c.rank = fmt.Sprint(c.misfit != "", !slices.Contains(s.preferred, c.node), sameZone, ids.KeyOf(ids.Volume, string(c.node)+":"+seed, 0))
		candidates = append(candidates, c)
	}
	slices.SortFunc(candidates, func(a, b candidate) int { return cmp.Compare(a.rank, b.rank) })
	var reasons []string
	for _, c := range candidates {
		why := c.misfit
		if why == "" || !s.mustFit {
			if why = m.refusal(ctx, s, c.node); why == "" {
				return c.node, nil
			}
		}
		reasons = append(reasons, fmt.Sprintf("%s: %s", m.nameOf(c.node), why))
	}
	if len(reasons) > maxReasons {
		reasons = append(reasons[:maxReasons], fmt.Sprintf("and %d more", len(reasons)-maxReasons))
	}
	return "", errors.New(cmp.Or(strings.Join(reasons, "; "), "the driver has no other node"))
}

// siblings gives the placements of the other claims of some pods.
func (m *Mover) siblings(p cluster.Placement, pods []*corev1.Pod) (others []cluster.Placement) {
	for _, pod := range pods {
		for _, claim := range claimKeys(pod) {
			id, _ := volumeID(m.objects.volumeOf(claim)) // no volume has the zero one
			if other, placed := m.index.get(id); placed && id != p.Volume {
				others = append(others, other)
			}
		}
	}
	return others
}

// chooseStandby takes any node rather than none, since the data matters more than the pod.
func (m *Mover) chooseStandby(ctx context.Context, p cluster.Placement) (ids.Node, error) {
	s := m.searchFor(p)
	s.preferred, s.excluded = nil, []ids.Node{p.Standby}
	for _, other := range m.siblings(p, s.pods) {
		s.preferred = append(s.preferred, other.Standby)
	}
	if owner := m.objects.node(p.Owner); owner != nil {
		s.avoidZone = owner.Labels[corev1.LabelTopologyZone]
	}
	return m.choose(ctx, s)
}

// chooseRefuge is for a volume whose node is out of service. It goes where the pod's other claims go.
func (m *Mover) chooseRefuge(ctx context.Context, p cluster.Placement) (ids.Node, error) {
	s := m.searchFor(p)
	for _, other := range m.siblings(p, s.pods) {
		s.preferred = append(s.preferred, other.Owner, other.Standby, other.Move.Target)
	}
	return m.choose(ctx, s)
}
