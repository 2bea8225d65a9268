# Settings that a running volume can change to:
#   kubectl patch pvc data -p '{"spec": {"volumeAttributesClassName": "one-week"}}'
apiVersion: storage.k8s.io/v1
kind: VolumeAttributesClass
metadata:
  name: one-week
driverName: csi.nilfs.io
parameters:
  history: 7d
  minHistory: 10m
  cleanerPolicy: greedy
