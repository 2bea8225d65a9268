{{- if .Values.snapshotController.enabled }}
{{- $self := list . "snapshot-controller" -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "nilfs.metadata" $self | nindent 2 }}
spec:
  replicas: {{ .Values.snapshotController.replicas }}
  selector:
    matchLabels:
      {{- include "nilfs.selector" $self | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "nilfs.labels" $self | nindent 8 }}
    spec:
      serviceAccountName: nilfs-csi-snapshot-controller
      {{- include "nilfs.placement" (list . .Values.controller) | nindent 6 }}
      {{- include "nilfs.spread" $self | nindent 6 }}
      {{- include "nilfs.nonRoot" . | nindent 6 }}
      containers:
        - name: snapshot-controller
          {{- include "nilfs.sidecar" (list . "snapshotController") | nindent 10 }}
          args:
            - --feature-gates=CSIVolumeGroupSnapshot={{ .Values.groupSnapshots.enabled }}
            {{- include "nilfs.leaderArgs" . | nindent 12 }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "nilfs.metadata" $self | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nilfs-csi-snapshot-controller
  labels:
    {{- include "nilfs.labels" $self | nindent 4 }}
rules:
  - {apiGroups: [""], resources: [events], verbs: [create, patch]}
  - {apiGroups: [""], resources: [persistentvolumes], verbs: [get, list, watch]}
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [get, list, watch, update]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotclasses], verbs: [get, list, watch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots], verbs: [get, list, watch, update, patch, delete]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotcontents], verbs: [get, list, watch, create, update, patch, delete]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots/status, volumesnapshotcontents/status], verbs: [update, patch]}
  {{- if .Values.groupSnapshots.enabled }}
  # It makes a VolumeSnapshot for each member of a group.
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots], verbs: [create]}
  - {apiGroups: [groupsnapshot.storage.k8s.io], resources: [volumegroupsnapshotclasses], verbs: [get, list, watch]}
  - {apiGroups: [groupsnapshot.storage.k8s.io], resources: [volumegroupsnapshots], verbs: [get, list, watch, update, patch]}
  - {apiGroups: [groupsnapshot.storage.k8s.io], resources: [volumegroupsnapshotcontents], verbs: [get, list, watch, create, update, patch, delete]}
  - {apiGroups: [groupsnapshot.storage.k8s.io], resources: [volumegroupsnapshots/status, volumegroupsnapshotcontents/status], verbs: [update, patch]}
  {{- end }}
---
{{ include "nilfs.binding" (append $self "ClusterRole") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "nilfs.metadata" $self | nindent 2 }}
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, create, update]}
---
{{ include "nilfs.binding" (append $self "Role") }}
{{- end }}
