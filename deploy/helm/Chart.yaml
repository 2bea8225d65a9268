apiVersion: v2
name: nilfs-csi
description: Node-local volumes on NILFS2, with instant snapshots
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.34.0-0"
keywords: [csi, storage, nilfs2, snapshots]
dependencies:
  - name: snapshot-crds
    version: 8.7.0
    condition: snapshotController.enabled
