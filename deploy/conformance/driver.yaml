# Describes the driver to Kubernetes' external storage suite. It needs the chart's
# classes, with groupSnapshots.enabled. docs/testing.md says how to run it.
StorageClass: {FromExistingClassName: nilfs}
SnapshotClass: {FromExistingClassName: nilfs}
GroupSnapshotClass: {FromExistingClassName: nilfs}
VolumeAttributesClass: {FromFile: deploy/conformance/attributes.yaml}
InlineVolumes:
  - Attributes: {size: 64Mi}
DriverInfo:
  Name: csi.nilfs.io
  SupportedSizeRange: {Min: 64Mi}
  SupportedMountOption: {noatime: {}}
  TopologyKeys: [csi.nilfs.io/node]
  Capabilities:
    persistence: true
    block: true
    fsGroup: true
    exec: true
    multipods: true
    singleNodeVolume: true
    topology: true
    capacity: true
    controllerExpansion: true
    nodeExpansion: true
    onlineExpansion: true
    offlineExpansion: true
    snapshotDataSource: true
    pvcDataSource: true
    groupSnapshot: true
    readWriteOncePod: true
    capReadOnlyMany: true
