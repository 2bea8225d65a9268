{{- $self := list . "controller" -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "nilfs.metadata" $self | nindent 2 }}
  {{- with .Values.controller.serviceAccountAnnotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nilfs-csi-controller
  labels:
    {{- include "nilfs.labels" $self | nindent 4 }}
rules:
  - {apiGroups: [""], resources: [events], verbs: [create, patch]}
  # A deleted claim and an archive belong to their namespace's UID.
  - {apiGroups: [""], resources: [namespaces], verbs: [get]}
  # A node plugin proves its name with a token.
  - {apiGroups: [authentication.k8s.io], resources: [tokenreviews], verbs: [create]}
  {{- if include "nilfs.moves" . }}
  # A finalizer holds a pod until its claims have moved, and a failover deletes the pods of the lost node.
  - {apiGroups: [""], resources: [pods], verbs: [list, watch, patch, delete]}
  # A node's last heartbeat says how much a failover has lost.
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get]}
  {{- end }}
  {{- if include "nilfs.schedules" . }}
  # Snapshot schedules.
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots], verbs: [create, delete]}
  {{- end }}
  # The provisioner.
  - {apiGroups: [""], resources: [persistentvolumes], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [get, list, watch, update]}
  - {apiGroups: [""], resources: [nodes], verbs: [get, list, watch]}
  - {apiGroups: [storage.k8s.io], resources: [storageclasses, csinodes], verbs: [get, list, watch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots], verbs: [get, list, watch, update]}
  # The snapshotter.
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotclasses], verbs: [get, list, watch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotcontents], verbs: [get, list, watch, update, patch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotcontents/status], verbs: [update, patch]}
  {{- if .Values.groupSnapshots.enabled }}
  - {apiGroups: [groupsnapshot.storage.k8s.io], resources: [volumegroupsnapshots], verbs: [get]}
  - {apiGroups: [groupsnapshot.storage.k8s.io], resources: [volumegroupsnapshotclasses], verbs: [get, list, watch]}
  - {apiGroups: [groupsnapshot.storage.k8s.io], resources: [volumegroupsnapshotcontents], verbs: [get, list, watch, update, patch]}
  - {apiGroups: [groupsnapshot.storage.k8s.io], resources: [volumegroupsnapshotcontents/status], verbs: [update, patch]}
  {{- end }}
  {{- if .Values.snapshotMetadata.enabled }}
  # The snapshot metadata service, which checks each caller.
  - {apiGroups: [cbt.storage.k8s.io], resources: [snapshotmetadataservices], verbs: [get, list, watch]}
  - {apiGroups: [authorization.k8s.io], resources: [subjectaccessreviews], verbs: [create]}
  {{- end }}
  # The resizer.
  - {apiGroups: [""], resources: [persistentvolumeclaims/status], verbs: [patch]}
  - {apiGroups: [storage.k8s.io], resources: [volumeattributesclasses], verbs: [get, list, watch]}
---
{{ include "nilfs.binding" (append $self "ClusterRole") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "nilfs.metadata" $self | nindent 2 }}
rules:
  # Finding the node plugins, and keeping their keys.
  - {apiGroups: [""], resources: [pods], verbs: [get, list, watch]}
  - {apiGroups: [""], resources: [secrets], resourceNames: [nilfs-csi-tls, nilfs-csi-ca], verbs: [get, update]}
  {{- if include "nilfs.moves" . }}
  # Where the volumes belong that can move.
  - {apiGroups: [""], resources: [configmaps], verbs: [get, list, watch, create, update, delete]}
  {{- end }}
  # The sidecars.
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, create, update]}
  - {apiGroups: [storage.k8s.io], resources: [csistoragecapacities], verbs: [get, list, watch, create, update, patch, delete]}
  - {apiGroups: [apps], resources: [replicasets], verbs: [get]}
---
{{ include "nilfs.binding" (append $self "Role") }}
