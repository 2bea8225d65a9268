// Package api has the names and errors that the driver's processes share. The
// packages below it define what they say to each other and to users: IDs,
// moments, the node API and the API of kubectl nilfs.
package api

import (
	"github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

// The names by which Kubernetes knows the driver and its nodes.
const (
	DriverName  = "csi.nilfs.io"
	TopologyKey = DriverName + "/node"
)

// AtParameter asks a driver that has no controller for a past moment. In a
// cluster, the annotation of the same name does.
const AtParameter = "at"

// The parameters that the sidecars add.
const (
	SidecarPrefix        = "csi.storage.k8s.io/"
	ClaimNameKey         = SidecarPrefix + "pvc/name"
	ClaimNamespaceKey    = SidecarPrefix + "pvc/namespace"
	SnapshotNameKey      = SidecarPrefix + "volumesnapshot/name"
	SnapshotNamespaceKey = SidecarPrefix + "volumesnapshot/namespace"
	GroupNameKey         = SidecarPrefix + "volumegroupsnapshot/name"
	GroupNamespaceKey    = SidecarPrefix + "volumegroupsnapshot/namespace"
)

// SourceID gives the source of a restore or clone.
func SourceID(source *csi.VolumeContentSource) (ids.ID, error) {
	kind, id := ids.Volume, source.GetVolume().GetVolumeId()
	if source.GetSnapshot() != nil {
		kind, id = ids.Snapshot, source.GetSnapshot().GetSnapshotId()
	}
	if id == "" {
		return ids.ID{}, Missing("the ID in volume_content_source")
	}
	return ids.Parse(kind, id)
}

// CheckPageSize checks the max_entries of a listing.
func CheckPageSize(limit int32) error {
	if limit < 0 {
		return Invalidf("max_entries is negative")
	}
	return nil
}

// A snapshot schedule is a parameter of a class, or an annotation on a claim.
const (
	ScheduleParameter  = "snapshotSchedule"
	ScheduleAnnotation = DriverName + "/snapshot-schedule"
)
