package controller

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/internal/api"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
)

func (r Router) CreateVolume(ctx context.Context, request *csi.CreateVolumeRequest) (response *csi.CreateVolumeResponse, err error) {
	claim, err := r.claim(ctx, request)
	if err != nil {
		return nil, err
	}
	source, err := r.sourceNode(request.GetVolumeContentSource())
	if err != nil {
		return nil, err
	}
	want := placementOf(request, claim, source)
	peers, err := r.nodes.place(ctx, want)
	if err != nil {
		return nil, err
	}
	create := &nodeapi.CreateVolumeRequest{Request: request}
	var restore *nodeapi.RestoreArchiveRequest
	archive, named := takeArchive(&claim)
	switch m := annotated(claimKind, claim.Object); {
	case named:
		create.Moment = nodeapi.MomentOf(m)
		if restore, err = r.fromArchive(ctx, request, archive, m); err != nil && len(peers) == 1 {
			// An earlier try may have got further. With no store, the node can only join that.
			if has, _ := peers[0].API().HasVolume(ctx, request.GetName()); has {
				restore, err = &nodeapi.RestoreArchiveRequest{}, nil
			}
		}
	case request.GetVolumeContentSource().GetVolume() != nil:
		create.Moment = nodeapi.MomentOf(m)
		restore, err = r.beyondHistory(ctx, request, m)
	case !claim.Restored: // whose annotation has acted on the original
		err = refusePast(m)
	}
	if err != nil {
		return nil, err
	}
	if source != "" {
		create.SourceNode, create.SourceAddress = string(source), new(r.nodes.Peer(source).Address)
	}
	for _, peer := range peers {
		// A node that only says that it has the volume gets nothing to make it from.
		switch chosen := want.permits(peer.Node); {
		case restore != nil && chosen:
			restore.Create, restore.ClaimUid = create, claim.UID
			response, err = peer.API().RestoreArchive(ctx, restore)
		case restore != nil:
			response, err = peer.API().RestoreArchive(ctx, &nodeapi.RestoreArchiveRequest{Create: create})
		default:
			if chosen {
				r.allowPull(ctx, peer.Node, create)
			}
			response, err = peer.API().CreateVolume(ctx, create)
		}
		// Only this code says for sure that the node has not made the volume.
		if status.Code(err) != codes.ResourceExhausted {
			if given := request.GetParameters(); err == nil && restore == nil {
				r.explain(ctx, request.GetVolumeContentSource().GetVolume().GetVolumeId(), create.GetMoment().Request(),
					cluster.Notice{Namespace: given[api.ClaimNamespaceKey], Name: given[api.ClaimNameKey], UID: claim.UID})
			}
			return response, err
		}
	}
	if len(peers) > 1 {
		return nil, fmt.Errorf("%w, nor on %d others: %s", api.ErrNotHere, len(peers)-1, status.Convert(err).Message())
	}
	return nil, err
}

// allowPull lets a node read the source of a copy from another. If that fails, so does the
// pull, with the reason. But the copy may be whole already, and its source's node gone.
func (r Router) allowPull(ctx context.Context, to ids.Node, create *nodeapi.CreateVolumeRequest) {
	source := create.GetRequest().GetVolumeContentSource()
	from := ids.Node(create.GetSourceNode())
	if from == "" || from == to {
		return
	}
	allowed := &nodeapi.AllowPullRequest{Node: string(to), Source: &nodeapi.SourceRequest{
		SourceId: cmp.Or(source.GetSnapshot().GetSnapshotId(), source.GetVolume().GetVolumeId()),
		CopyName: create.GetRequest().GetName(), Moment: create.GetMoment(),
	}}
	ctx, cancel := context.WithTimeout(ctx, r.nodes.cluster.Patience)
	defer cancel()
	if err := r.nodes.Peer(from).API().AllowPull(ctx, allowed); err != nil {
		klog.ErrorS(err, "Cannot allow a copy between nodes", "from", from, "to", to)
	}
}

// claim gives the claim behind a request. Only an empty volume can do without.
func (r Router) claim(ctx context.Context, request *csi.CreateVolumeRequest) (cluster.Claim, error) {
	given := request.GetParameters()
	switch err := checkClass(given); {
	case err != nil:
		return cluster.Claim{}, err
	case given[api.ClaimNamespaceKey] != "" && given[api.ClaimNameKey] != "":
		return r.objects.Claim(ctx, given[api.ClaimNamespaceKey], given[api.ClaimNameKey], request.GetName())
	case request.GetVolumeContentSource() != nil:
		return cluster.Claim{}, unnamed(claimKind, "provisioner")
	}
	return cluster.Claim{}, nil
}

// sourceNode gives the node that has the source of a restore or clone, and "" for no source.
func (r Router) sourceNode(source *csi.VolumeContentSource) (ids.Node, error) {
	if source == nil {
		return "", nil
	}
	id, err := api.SourceID(source)
	if err != nil {
		return "", err
	}
	return r.nodes.Owner(id)
}

func placementOf(request *csi.CreateVolumeRequest, claim cluster.Claim, source ids.Node) (w placement) {
	w.Name = request.GetName()
	topology := request.GetAccessibilityRequirements()
	w.Preferred = nodesOf(topology.GetPreferred())
	// A topology that names no node takes in all of them.
	if allowed := nodesOf(topology.GetRequisite()); !slices.Contains(allowed, "") {
		w.Allowed = allowed
	}
	// The request alone does not tell the scheduler's choice from a mere preference.
	w.Only, w.Since = claim.Selected, claim.Created
	// Given the choice, a copy stays off the network.
	if w.Only == "" && (w.Allowed == nil || slices.Contains(w.Allowed, source)) {
		w.Only = source
	}
	return w
}

func nodesOf(topologies []*csi.Topology) (nodes []ids.Node) {
	for _, t := range topologies {
		nodes = append(nodes, ids.Node(t.GetSegments()[api.TopologyKey]))
	}
	return nodes
}
