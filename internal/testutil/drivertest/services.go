package drivertest

import (
	"errors"
	"io"
	"path/filepath"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

// The accesses that tests ask for most.
var (
	Block        = Access{Block: true}
	ReadOnlyMany = Access{Mode: csi.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY}
)

// At gives the volume with another Target, as for a second pod.
func (v Volume) At(pod string) Volume {
	v.Target += "-" + pod
	return v
}

// Modify calls ControllerModifyVolume.
func (v Volume) Modify(parameters map[string]string) error {
	_, err := v.d.ControllerModifyVolume(v.d.t.Context(), &csi.ControllerModifyVolumeRequest{VolumeId: v.ID, MutableParameters: parameters})
	return err
}

// TryGroup calls CreateVolumeGroupSnapshot.
func (d *Driver) TryGroup(name string, volumes ...Volume) (*csi.VolumeGroupSnapshot, error) {
	request := &csi.CreateVolumeGroupSnapshotRequest{Name: name, Parameters: map[string]string{
		"csi.storage.k8s.io/volumegroupsnapshot/namespace": "default", "csi.storage.k8s.io/volumegroupsnapshot/name": "group",
	}}
	for _, v := range volumes {
		request.SourceVolumeIds = append(request.SourceVolumeIds, v.ID)
	}
	response, err := d.CreateVolumeGroupSnapshot(d.t.Context(), request)
	return response.GetGroupSnapshot(), err
}

// DropGroup calls DeleteVolumeGroupSnapshot.
func (d *Driver) DropGroup(g *csi.VolumeGroupSnapshot) error {
	request := &csi.DeleteVolumeGroupSnapshotRequest{GroupSnapshotId: g.GetGroupSnapshotId()}
	for _, s := range g.GetSnapshots() {
		request.SnapshotIds = append(request.SnapshotIds, s.GetSnapshotId())
	}
	_, err := d.DeleteVolumeGroupSnapshot(d.t.Context(), request)
	return err
}

// In gives the ID of the volume's snapshot in a group.
func (v Volume) In(g *csi.VolumeGroupSnapshot) string {
	for _, s := range g.GetSnapshots() {
		if s.GetSourceVolumeId() == v.ID {
			return s.GetSnapshotId()
		}
	}
	return ""
}

// Inline gives an inline volume as the kubelet names it. It exists once it is published.
func (d *Driver) Inline(name string) Volume {
	id, target := "csi-"+name, filepath.Join(d.Dir, "pod", name)
	image := filepath.Join(d.Config.Pool, "volumes", string(ids.KeyOf(ids.Volume, id, 0)), "volume.img")
	return Volume{ID: id, Image: image, Staging: target, Target: target, d: d}
}

// PublishInline calls NodePublishVolume as the kubelet does for an inline
// volume. The attributes are names and values in turn.
func (v Volume) PublishInline(attributes ...string) error {
	given := map[string]string{"csi.storage.k8s.io/ephemeral": "true", "csi.storage.k8s.io/pod.name": "pod"}
	for i := 1; i < len(attributes); i += 2 {
		given[attributes[i-1]] = attributes[i]
	}
	_, err := v.d.NodePublishVolume(v.d.t.Context(), &csi.NodePublishVolumeRequest{
		VolumeId: v.ID, TargetPath: v.Target, VolumeCapability: v.capability(), VolumeContext: given,
	})
	return err
}

// Ranges calls GetMetadataDelta, or with no base GetMetadataAllocated, and gives each message's ranges.
func (d *Driver) Ranges(base, target string, from int64, most int32) ([][]*csi.BlockMetadata, error) {
	if base == "" {
		return collect(d.GetMetadataAllocated(d.t.Context(), &csi.GetMetadataAllocatedRequest{SnapshotId: target, StartingOffset: from, MaxResults: most}))
	}
	return collect(d.GetMetadataDelta(d.t.Context(), &csi.GetMetadataDeltaRequest{
		BaseSnapshotId: base, TargetSnapshotId: target, StartingOffset: from, MaxResults: most,
	}))
}

func collect[Message interface{ GetBlockMetadata() []*csi.BlockMetadata }](stream interface{ Recv() (Message, error) }, err error) (all [][]*csi.BlockMetadata, _ error) {
	for err == nil {
		var message Message
		if message, err = stream.Recv(); err == nil {
			all = append(all, message.GetBlockMetadata())
		}
	}
	if errors.Is(err, io.EOF) {
		return all, nil
	}
	return all, err
}
