package driver

import (
	"cmp"
	"context"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/node"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
)

func (c localController) CreateVolume(ctx context.Context, request *csi.CreateVolumeRequest) (*csi.CreateVolumeResponse, error) {
	return c.createVolume(ctx, &nodeapi.CreateVolumeRequest{Request: request}, nil)
}

// createVolume takes the files from an archive, unless that is nil.
func (d *driver) createVolume(ctx context.Context, call *nodeapi.CreateVolumeRequest, archive *nodeapi.RestoreArchiveRequest) (_ *csi.CreateVolumeResponse, err error) {
	request := call.GetRequest()
	source := request.GetVolumeContentSource()
	r := node.CreateRequest{
		Sizes:        sizeRange(request.GetCapacityRange()),
		FromSnapshot: source.GetSnapshot() != nil,
		Moment:       momentOf(call.GetMoment(), request.GetParameters()),
		ReadOnly:     onlyManyReaders(request),
		AllowedHere:  d.allowedHere(request),
		Archive:      archive,
	}
	if r.Volume, err = d.parseCreate(request); err != nil {
		return nil, err
	}
	if r.Moment.Past && source.GetVolume() == nil && archive == nil {
		return nil, api.Invalidf("parameter %s is only for a snapshot, or a clone of a volume", api.AtParameter)
	}
	if id, err := api.SourceID(source); err == nil && call.SourceAddress != nil {
		r.SourceNode = &cluster.Member{Node: cmp.Or(ids.Node(call.GetSourceNode()), id.Node), Address: call.GetSourceAddress()}
	}
	v, err := d.pools.Create(ctx, r)
	if err != nil {
		return nil, err
	}
	return &csi.CreateVolumeResponse{Volume: d.csiVolume(v)}, nil
}

// parseCreate gives the record that a request asks for, less its size.
func (d *driver) parseCreate(request *csi.CreateVolumeRequest) (v pool.Volume, err error) {
	given := request.GetParameters()
	v.Name = request.GetName()
	v.Claim = pool.Claim{Namespace: given[api.ClaimNamespaceKey], Name: given[api.ClaimNameKey]}
	accesses, err := d.parseAccesses(request.GetVolumeCapabilities())
	if err := cmp.Or(checkName(v.Name), err); err != nil {
		return v, err
	}
	v.Block = accesses[0].Block
	if err := checkNewAccess(request); err != nil {
		return v, err
	}
	if err := checkRange(request.GetCapacityRange()); err != nil {
		return v, err
	}
	if source := request.GetVolumeContentSource(); source != nil {
		if v.Source = cmp.Or(source.GetSnapshot().GetSnapshotId(), source.GetVolume().GetVolumeId()); v.Source == "" {
			return v, api.Missing("the ID in volume_content_source")
		}
	} else if onlyManyReaders(request) {
		return v, api.Invalidf("a volume that is only ReadOnlyMany (MULTI_NODE_READER_ONLY) would stay empty: give it a dataSource")
	}
	if v.Settings, err = parseSettings(withoutMoment(given), request.GetMutableParameters(), v.Block); err != nil {
		return v, err
	}
	if err := accesses[0].Options.NeedFUSE(); err != nil && d.pools.Default.UsesKernel(v.Settings) {
		return v, api.Invalidf("%w", err)
	}
	return v, nil
}

// checkNewAccess refuses what would mount, but not as it was meant. Volumes that
// have it already go on mounting.
func checkNewAccess(request *csi.CreateVolumeRequest) error {
	if manyReaders(request.GetVolumeCapabilities()[0]) && !onlyManyReaders(request) {
		return api.Invalidf("the kubelet mounts a volume in the first of its access modes, so this one would be read-only: " +
			"list ReadWriteOnce before ReadOnlyMany")
	}
	return nil
}

func manyReaders(c *csi.VolumeCapability) bool {
	return c.GetAccessMode().GetMode() == csi.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY
}

func onlyManyReaders(request *csi.CreateVolumeRequest) bool {
	return !slices.ContainsFunc(request.GetVolumeCapabilities(), func(c *csi.VolumeCapability) bool { return !manyReaders(c) })
}

func (d *driver) allowedHere(request *csi.CreateVolumeRequest) bool {
	requisite := request.GetAccessibilityRequirements().GetRequisite()
	return len(requisite) == 0 || slices.ContainsFunc(requisite, d.within)
}

func checkRange(sizes *csi.CapacityRange) error {
	required, limit := sizes.GetRequiredBytes(), sizes.GetLimitBytes()
	if required < 0 || limit < 0 || limit > 0 && limit < required {
		return api.Invalidf("capacity_range from %d to %d bytes is negative or empty", required, limit)
	}
	return nil
}

func sizeRange(sizes *csi.CapacityRange) node.SizeRange {
	return node.SizeRange{Required: sizes.GetRequiredBytes(), Limit: sizes.GetLimitBytes()}
}
