package controller

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/catalog"
)

func askAbout[T any](ctx context.Context, n *Nodes, volume ids.ID, op kubectlapi.Operation, at string) (answer T, _ error) {
	var reply bytes.Buffer
	peer, err := n.PeerOf(volume)
	if err != nil {
		return answer, err
	}
	if err := peer.API().RunOperation(ctx, op, kubectlapi.Query{Volume: volume.String(), At: at}, nil, &reply); err != nil {
		return answer, err
	}
	return answer, json.Unmarshal(reply.Bytes(), &answer)
}

// Resolve asks a volume's node which checkpoint stands for a moment.
func (n *Nodes) Resolve(ctx context.Context, volume ids.ID, at string) (kubectlapi.Resolved, error) {
	return askAbout[kubectlapi.Resolved](ctx, n, volume, kubectlapi.OpResolve, at)
}

func (n *Nodes) mayBeArchived(ctx context.Context, volume ids.ID) bool {
	s, err := askAbout[kubectlapi.Status](ctx, n, volume, kubectlapi.OpStatus, "")
	return err != nil || s.Archive != nil
}

// Recall is Resolve, but turns to the volume's archives where its own history lacks the moment.
// The entry is zero unless the checkpoint is an archive's. Only the node's errors have gRPC codes.
func (n *Nodes) Recall(ctx context.Context, stores *catalog.Stores, who catalog.Entitled, volume ids.ID, at string) (kubectlapi.Resolved, catalog.Entry, error) {
	local, localErr := n.Resolve(ctx, volume, at)
	moment, err := when.Parse(at, nil)
	if err != nil || moment.IsPresent() || status.Code(localErr) != codes.OutOfRange && local.Between != when.Dropped {
		return local, catalog.Entry{}, localErr
	}
	archived, entry, err := stores.Recall(ctx, who, volume, moment, time.Now())
	switch {
	case archived.Checkpoint > local.Checkpoint:
		return archived, entry, nil
	case err != nil && localErr != nil && n.mayBeArchived(ctx, volume):
		return local, catalog.Entry{}, fmt.Errorf("the volume no longer has that moment, and %w", err)
	}
	return local, catalog.Entry{}, localErr
}

// takeArchive removes from a claim the annotation that names an archive. On a claim that
// a backup tool has restored, that has acted on the original.
func takeArchive(claim *cluster.Claim) (name string, named bool) {
	name, named = claim.Annotations[kubectlapi.FromArchiveAnnotation]
	claim.Annotations = maps.Clone(claim.Annotations)
	delete(claim.Annotations, kubectlapi.FromArchiveAnnotation)
	return name, named && !claim.Restored
}

// fromArchive prepares the restore of a claim that names an archive.
func (r Router) fromArchive(ctx context.Context, request *csi.CreateVolumeRequest, name string, m when.Request) (_ *nodeapi.RestoreArchiveRequest, err error) {
	defer func() {
		if errors.Is(err, api.ErrInvalid) || errors.Is(err, when.ErrInvalid) || errors.Is(err, when.ErrOutOfRange) {
			err = m.Permanent(err)
		}
	}()
	var at when.When
	switch {
	case request.GetVolumeContentSource() != nil:
		return nil, api.Invalidf("a claim with the annotation %s cannot have a dataSource", kubectlapi.FromArchiveAnnotation)
	case m.Fault != "":
		return nil, api.Invalidf("%s", m.Fault)
	case m.Past:
		if at, err = when.Parse(m.Text, nil); err != nil {
			return nil, err
		}
	}
	who, err := r.objects.Entitlements(ctx, request.GetParameters()[api.ClaimNamespaceKey])
	if err != nil {
		return nil, err
	}
	entry, err := r.stores.Open(ctx, who, name)
	if err != nil {
		return nil, err
	}
	resolved, newest, err := entry.Resolve(at, m.Created)
	if err != nil {
		return nil, err
	}
	restore, err := restoreOf(ctx, entry, resolved)
	if err == nil && newest && at.Number() == 0 {
		restore.Notice += " That is the archive's newest. Whatever changed after it was never archived."
	}
	return restore, err
}

// beyondHistory prepares the restore of a clone whose moment only an archive has. For any other it gives nil.
func (r Router) beyondHistory(ctx context.Context, request *csi.CreateVolumeRequest, m when.Request) (restore *nodeapi.RestoreArchiveRequest, _ error) {
	source, err := ids.Parse(ids.Volume, request.GetVolumeContentSource().GetVolume().GetVolumeId())
	if err != nil || m.Absolute() == "" || m.Fault != "" || len(r.stores.Names()) == 0 {
		return restore, nil //nolint:nilerr // the node judges the request
	}
	who, err := r.objects.Entitlements(ctx, request.GetParameters()[api.ClaimNamespaceKey])
	if err != nil {
		return nil, err
	}
	switch resolved, entry, err := r.nodes.Recall(ctx, r.stores, who, source, m.Absolute()); {
	case entry.Archive != nil:
		return restoreOf(ctx, entry, resolved)
	case errors.Is(err, api.ErrUnavailable):
		return nil, err
	}
	return restore, nil
}

func restoreOf(ctx context.Context, e catalog.Entry, r kubectlapi.Resolved) (*nodeapi.RestoreArchiveRequest, error) {
	access, err := e.Store.Access(ctx)
	if err != nil {
		return nil, fmt.Errorf("the archive is %w: %w", api.ErrUnavailable, err)
	}
	return &nodeapi.RestoreArchiveRequest{Store: access, Archive: e.Store.Grant(e.Name), Checkpoint: uint64(r.Checkpoint), Notice: holds(r)}, nil
}

func holds(r kubectlapi.Resolved) string {
	return fmt.Sprintf("It holds cp:%d of %s%s", r.Checkpoint, r.Time.Format(time.RFC3339), r.Words(r.Time))
}
