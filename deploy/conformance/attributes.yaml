apiVersion: storage.k8s.io/v1
kind: VolumeAttributesClass
metadata: {name: conformance}
driverName: csi.nilfs.io
parameters: {history: 1h}
