package controller

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/internal/api"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/protobuf/types/known/wrapperspb"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
)

// listing is a page of volumes or snapshots, from one node or from all.
type listing[Entry any] struct {
	entries []Entry
	next    string
}

// listAll pages through the nodes in the order of their keys, leaving out those
// that do not answer. Its token is the ID to go on from, and so stays good
// whichever volumes or nodes come and go.
func listAll[Entry any](ctx context.Context, r Router, kind ids.Kind, token string, limit int32, idOf func(Entry) string,
	list func(ctx context.Context, node csi.ControllerClient, token string) (listing[Entry], error),
) (page listing[Entry], err error) {
	if err := api.CheckPageSize(limit); err != nil {
		return page, err
	}
	from, err := ids.Parse(kind, token)
	if err != nil && token != "" {
		return page, fmt.Errorf("%w %.140q: start the listing again", api.ErrToken, token)
	}
	peers, err := r.nodes.All()
	if err != nil {
		return page, err
	}
	peers = slices.DeleteFunc(peers, func(p *cluster.Peer) bool { return p.Node < from.Node })
	answers, err := survey(ctx, r.nodes, peers, func(ctx context.Context, p *cluster.Peer) (listing[Entry], error) {
		if p.Node == from.Node {
			return list(ctx, csi.NewControllerClient(p), string(from.Key))
		}
		return list(ctx, csi.NewControllerClient(p), "")
	})
	for _, a := range answers {
		if a.Err != nil {
			klog.ErrorS(a.Err, "Left a node out of a listing")
			continue
		}
		if page.entries = append(page.entries, a.Value.entries...); limit > 0 && len(page.entries) > int(limit) {
			next, err := ids.Parse(kind, idOf(page.entries[limit]))
			next.Node = a.Peer.Node // where it is, which need not be where it was made
			return listing[Entry]{page.entries[:limit], next.String()}, err
		}
		if a.Value.next != "" {
			page.next = ids.ID{Kind: kind, Node: a.Peer.Node, Key: ids.Key(a.Value.next)}.String()
			break
		}
	}
	return page, err
}

func (r Router) ListVolumes(ctx context.Context, request *csi.ListVolumesRequest) (*csi.ListVolumesResponse, error) {
	type entry = *csi.ListVolumesResponse_Entry
	page, err := listAll(ctx, r, ids.Volume, request.GetStartingToken(), request.GetMaxEntries(),
		func(e entry) string { return e.GetVolume().GetVolumeId() },
		func(ctx context.Context, node csi.ControllerClient, token string) (listing[entry], error) {
			response, err := node.ListVolumes(ctx, &csi.ListVolumesRequest{MaxEntries: request.GetMaxEntries(), StartingToken: token})
			return listing[entry]{response.GetEntries(), response.GetNextToken()}, err
		})
	return &csi.ListVolumesResponse{Entries: page.entries, NextToken: page.next}, err
}

func (r Router) ControllerListVolumeHealth(ctx context.Context, request *csi.ControllerListVolumeHealthRequest) (*csi.ControllerListVolumeHealthResponse, error) {
	type entry = *csi.VolumeHealth
	page, err := listAll(ctx, r, ids.Volume, request.GetStartingToken(), request.GetMaxEntries(), entry.GetVolumeId,
		func(ctx context.Context, node csi.ControllerClient, token string) (listing[entry], error) {
			response, err := node.ControllerListVolumeHealth(ctx, &csi.ControllerListVolumeHealthRequest{MaxEntries: request.GetMaxEntries(), StartingToken: token})
			return listing[entry]{response.GetEntries(), response.GetNextToken()}, err
		})
	return &csi.ControllerListVolumeHealthResponse{Entries: page.entries, NextToken: page.next}, err
}

func (r Router) ListSnapshots(ctx context.Context, request *csi.ListSnapshotsRequest) (response *csi.ListSnapshotsResponse, err error) {
	switch {
	case request.GetSnapshotId() != "":
		response, err = forward(ctx, r, csi.ControllerClient.ListSnapshots, request, ids.Snapshot, "snapshot_id")
	case request.GetSourceVolumeId() != "":
		response, err = forward(ctx, r, csi.ControllerClient.ListSnapshots, request, ids.Volume, "source_volume_id")
	default:
		return r.listAllSnapshots(ctx, request)
	}
	if errors.Is(err, ids.ErrMalformed) {
		return &csi.ListSnapshotsResponse{}, nil
	}
	return response, err
}

func (r Router) listAllSnapshots(ctx context.Context, request *csi.ListSnapshotsRequest) (*csi.ListSnapshotsResponse, error) {
	type entry = *csi.ListSnapshotsResponse_Entry
	page, err := listAll(ctx, r, ids.Snapshot, request.GetStartingToken(), request.GetMaxEntries(),
		func(e entry) string { return e.GetSnapshot().GetSnapshotId() },
		func(ctx context.Context, node csi.ControllerClient, token string) (listing[entry], error) {
			response, err := node.ListSnapshots(ctx, &csi.ListSnapshotsRequest{MaxEntries: request.GetMaxEntries(), StartingToken: token})
			return listing[entry]{response.GetEntries(), response.GetNextToken()}, err
		})
	return &csi.ListSnapshotsResponse{Entries: page.entries, NextToken: page.next}, err
}

// GetCapacity asks the node that the topology names, or adds up all that answer.
func (r Router) GetCapacity(ctx context.Context, request *csi.GetCapacityRequest) (*csi.GetCapacityResponse, error) {
	peers, err := r.nodes.All()
	if err != nil {
		return nil, err
	}
	node, named := request.GetAccessibleTopology().GetSegments()[api.TopologyKey]
	if named {
		peers = []*cluster.Peer{r.nodes.Peer(ids.Node(node))}
	}
	// Even one node is surveyed: the provisioner asks about each in turn, so
	// waiting for one that is gone would hold up the rest.
	answers, err := survey(ctx, r.nodes, peers, func(ctx context.Context, p *cluster.Peer) (*csi.GetCapacityResponse, error) {
		return csi.NewControllerClient(p).GetCapacity(ctx, request)
	})
	if err != nil {
		return nil, err
	}
	if named {
		return answers[0].Value, answers[0].Err
	}
	var total, largest int64
	for _, a := range answers {
		total += min(a.Value.GetAvailableCapacity(), math.MaxInt64-total)
		largest = max(largest, a.Value.GetMaximumVolumeSize().GetValue())
	}
	return &csi.GetCapacityResponse{AvailableCapacity: total, MaximumVolumeSize: wrapperspb.Int64(largest)}, nil
}

// ListDeleted gives the deleted volumes that the nodes keep, and the nodes that may have more.
func (n *Nodes) ListDeleted(ctx context.Context) (volumes []*nodeapi.DeletedVolume, silent []string, _ error) {
	peers, err := n.All()
	if err != nil {
		return nil, nil, err
	}
	answers, err := survey(ctx, n, peers, func(ctx context.Context, p *cluster.Peer) (*nodeapi.ListDeletedResponse, error) {
		return p.API().ListDeleted(ctx)
	})
	for _, a := range answers {
		if volumes = append(volumes, a.Value.GetVolumes()...); a.Err != nil || a.Value.GetIncomplete() != "" {
			silent = append(silent, string(a.Peer.Node))
		}
	}
	return volumes, silent, err
}
