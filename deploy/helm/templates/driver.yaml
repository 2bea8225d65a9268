apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.nilfs.io
  labels:
    {{- include "nilfs.labels" (list . "driver") | nindent 4 }}
  annotations:
    # Where release-node finds out which volumes have moved.
    csi.nilfs.io/namespace: {{ .Release.Namespace | quote }}
spec:
  attachRequired: false
  # Only so does the kubelet say that a volume is inline.
  podInfoOnMount: true
  storageCapacity: true
  fsGroupPolicy: File
  seLinuxMount: {{ or .Values.seLinuxMount (.Values.openshift).enabled false }}
  # This cannot change later, so node.maxInlineSize is what switches inline volumes off.
  volumeLifecycleModes: [Persistent, Ephemeral]
{{- with .Values.storageClass }}
{{- if .enabled }}
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: {{ .name | quote }}
  labels:
    {{- include "nilfs.labels" (list $ "driver") | nindent 4 }}
  {{- if .default }}
  annotations:
    storageclass.kubernetes.io/is-default-class: "true"
  {{- end }}
provisioner: csi.nilfs.io
allowVolumeExpansion: true
reclaimPolicy: {{ .reclaimPolicy }}
volumeBindingMode: {{ .volumeBindingMode }}
{{- with .parameters }}
parameters:
  {{- range $name, $value := . }}
  {{ $name }}: {{ quote $value }}
  {{- end }}
{{- end }}
{{- with .mountOptions }}
mountOptions:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}
{{- end }}
{{- if (.Values.backupClass).enabled }}
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: {{ .Values.backupClass.name | quote }}
  labels:
    {{- include "nilfs.labels" (list . "backup") | nindent 4 }}
provisioner: csi.nilfs.io
reclaimPolicy: Delete
volumeBindingMode: Immediate
{{- end }}
{{- with .Values.volumeSnapshotClass }}
{{- if .enabled }}
{{- $coming := and $.Values.snapshotController.enabled $.Release.IsInstall }}
{{- if not (or $coming ($.Capabilities.APIVersions.Has "snapshot.storage.k8s.io/v1")) }}
{{- /* Under `helm template` there is no cluster to judge, and lookup finds nothing. */}}
{{- if lookup "v1" "Namespace" "" "kube-system" }}
{{- fail "This cluster has no VolumeSnapshot API. Set snapshotController.enabled=true; on an upgrade, first apply the files in charts/snapshot-crds/crds, since helm adds CRDs only on an install. Or do without snapshots: volumeSnapshotClass.enabled=false." }}
{{- end }}
{{- end }}
---
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshotClass
metadata:
  name: {{ .name | quote }}
  labels:
    {{- include "nilfs.labels" (list $ "driver") | nindent 4 }}
  {{- if .default }}
  annotations:
    snapshot.storage.kubernetes.io/is-default-class: "true"
  {{- end }}
driver: csi.nilfs.io
deletionPolicy: {{ .deletionPolicy }}
{{- end }}
{{- end }}
{{- with .Values.groupSnapshots }}
{{- if .enabled }}
{{- $coming := and $.Values.snapshotController.enabled $.Release.IsInstall }}
{{- if not (or $coming ($.Capabilities.APIVersions.Has "groupsnapshot.storage.k8s.io/v1")) }}
{{- if lookup "v1" "Namespace" "" "kube-system" }}
{{- fail "groupSnapshots.enabled needs version v1 of the VolumeGroupSnapshot API. First apply the files in charts/snapshot-crds/crds, since helm adds CRDs only on an install, and only with snapshotController.enabled=true." }}
{{- end }}
{{- end }}
---
apiVersion: groupsnapshot.storage.k8s.io/v1
kind: VolumeGroupSnapshotClass
metadata:
  name: {{ .className | quote }}
  labels:
    {{- include "nilfs.labels" (list $ "driver") | nindent 4 }}
  {{- if .default }}
  annotations:
    groupsnapshot.storage.kubernetes.io/is-default-class: "true"
  {{- end }}
driver: csi.nilfs.io
deletionPolicy: {{ .deletionPolicy }}
{{- end }}
{{- end }}
