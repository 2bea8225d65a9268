# Claims that leave a drained node, and a copy on another node: see docs/moving.md.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: nilfs-mobile
provisioner: csi.nilfs.io
volumeBindingMode: WaitForFirstConsumer
allowVolumeExpansion: true
parameters:
  onDrain: move
---
# For a claim that exists, of any class:
#   kubectl patch pvc data -p '{"spec": {"volumeAttributesClassName": "standby"}}'
apiVersion: storage.k8s.io/v1
kind: VolumeAttributesClass
metadata:
  name: standby
driverName: csi.nilfs.io
parameters:
  standby: "true"
