# A class whose claims get VolumeSnapshots by a schedule. A single claim can have
# the annotation csi.nilfs.io/snapshot-schedule instead. See docs/schedules.md.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: nilfs-scheduled
provisioner: csi.nilfs.io
volumeBindingMode: WaitForFirstConsumer
allowVolumeExpansion: true
parameters:
  snapshotSchedule: hourly for a day, daily for a month
