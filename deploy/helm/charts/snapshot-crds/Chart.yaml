# The files in crds/ are unchanged copies from client/config/crd of
# github.com/kubernetes-csi/external-snapshotter v8.7.0, copyright The Kubernetes
# Authors, under the Apache License 2.0 (see LICENSE).
#
# They are a chart of their own to be optional and yet lie in crds/, which helm
# installs first and never deletes.
apiVersion: v2
name: snapshot-crds
description: The VolumeSnapshot and VolumeGroupSnapshot APIs of Kubernetes
version: 8.7.0
sources:
  - https://github.com/kubernetes-csi/external-snapshotter
