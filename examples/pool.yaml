# A class for a second disk. Install the chart with
#   --set pools.encrypted.path=/mnt/encrypted
# and see docs/pool.md for what each node needs.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: nilfs-encrypted
provisioner: csi.nilfs.io
volumeBindingMode: WaitForFirstConsumer
allowVolumeExpansion: true
parameters:
  pool: encrypted
