package driver

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
)

func (r router) CreateVolume(ctx context.Context, request *csi.CreateVolumeRequest) (response *csi.CreateVolumeResponse, err error) {
	claim, err := r.claim(ctx, request)
	if err != nil {
		return nil, err
	}
	wish, err := wishOf(request, claim)
	if err != nil {
		return nil, err
	}
	peers, err := r.nodes.Place(ctx, wish)
	if err != nil {
		return nil, err
	}
	if m := annotated(claimKind, claim.Object); request.GetVolumeContentSource().GetVolume() != nil {
		ctx, request.Parameters, err = m.attach(ctx, request.GetParameters())
	} else {
		err = m.refuseUnlessClone()
	}
	if err != nil {
		return nil, err
	}
	if node, err := sourceNode(request.GetVolumeContentSource()); err == nil {
		ctx = metadata.AppendToOutgoingContext(ctx, sourceHeader, r.nodes.Peer(node).Address)
	}
	for _, peer := range peers {
		// Only this code says for sure that the node has not made the volume.
		if response, err = csi.NewControllerClient(peer).CreateVolume(ctx, request); status.Code(err) != codes.ResourceExhausted {
			return response, err
		}
	}
	if len(peers) > 1 {
		return nil, fmt.Errorf("%w, nor on %d others: %s", errNotHere, len(peers)-1, status.Convert(err).Message())
	}
	return nil, err
}

// claim gives the claim behind a request. Only an empty volume can do without.
func (r router) claim(ctx context.Context, request *csi.CreateVolumeRequest) (cluster.Claim, error) {
	given := request.GetParameters()
	switch err := cmp.Or(checkName(request.GetName()), checkClass(given)); {
	case err != nil:
		return cluster.Claim{}, err
	case given[claimNamespaceKey] != "" && given[claimNameKey] != "":
		return r.api.Claim(ctx, given[claimNamespaceKey], given[claimNameKey], request.GetName())
	case request.GetVolumeContentSource() != nil:
		return cluster.Claim{}, unnamed(claimKind, "provisioner")
	}
	return cluster.Claim{}, nil
}

func wishOf(request *csi.CreateVolumeRequest, claim cluster.Claim) (w cluster.Wish, err error) {
	w.Name = request.GetName()
	topology := request.GetAccessibilityRequirements()
	w.Preferred = nodesOf(topology.GetPreferred())
	// A topology that names no node takes in all of them.
	if allowed := nodesOf(topology.GetRequisite()); !slices.Contains(allowed, "") {
		w.Allowed = allowed
	}
	// The request alone does not tell the scheduler's choice from a mere preference.
	w.Only, w.Since = claim.Selected, claim.Created
	if source := request.GetVolumeContentSource(); source != nil {
		node, err := sourceNode(source)
		// Given the choice, a copy stays off the network.
		if w.Only == "" && (w.Allowed == nil || slices.Contains(w.Allowed, node)) {
			w.Only = node
		}
		return w, err
	}
	return w, nil
}

func nodesOf(topologies []*csi.Topology) (nodes []ids.Node) {
	for _, t := range topologies {
		nodes = append(nodes, ids.Node(t.GetSegments()[topologyKey]))
	}
	return nodes
}

func sourceNode(source *csi.VolumeContentSource) (ids.Node, error) {
	kind, id := ids.Volume, source.GetVolume().GetVolumeId()
	if source.GetSnapshot() != nil {
		kind, id = ids.Snapshot, source.GetSnapshot().GetSnapshotId()
	}
	if id == "" {
		return "", missing("the ID in volume_content_source")
	}
	parsed, err := ids.Parse(kind, id)
	return parsed.Node, err
}
