# Both need the store main in the chart's archives: see docs/archive.md.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: nilfs-archived
provisioner: csi.nilfs.io
volumeBindingMode: WaitForFirstConsumer
allowVolumeExpansion: true
parameters:
  archive: main
---
# For a claim that exists:
#   kubectl patch pvc data -p '{"spec": {"volumeAttributesClassName": "archived"}}'
apiVersion: storage.k8s.io/v1
kind: VolumeAttributesClass
metadata:
  name: archived
driverName: csi.nilfs.io
parameters:
  archive: main
