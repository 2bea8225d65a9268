{{- define "nilfs.fusePod" -}}
{{- $root := first . -}}
metadata:
  labels:
    {{- include "nilfs.labels" . | nindent 4 }}
  {{- with $root.Values.fuse.podAnnotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  terminationGracePeriodSeconds: 300
  serviceAccountName: nilfs-csi-fuse
  automountServiceAccountToken: false
  {{- include "nilfs.placement" (list $root $root.Values.node) | nindent 2 }}
  containers:
    - name: fuse
      {{- include "nilfs.image" $root | nindent 6 }}
      args:
        - fuse-host
        {{- toYaml (index . 2) | nindent 8 }}
      resources:
        {{- toYaml $root.Values.fuse.resources | nindent 8 }}
      {{- include "nilfs.privileged" $root | nindent 6 }}
      volumeMounts:
        - {name: sockets, mountPath: /csi}
        {{- include "nilfs.hostMounts" (list $root "Bidirectional") | nindent 8 }}
  volumes:
    {{- include "nilfs.hostVolumes" $root | nindent 4 }}
{{- end }}
{{- $self := list . "fuse-servers" -}}
# A new pod starts beside the old one and takes its mounts over. With a surge that
# also holds for a pod that is deleted, which serves on until its successor has come.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "nilfs.metadata" $self | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "nilfs.selector" $self | nindent 6 }}
  minReadySeconds: 10
  updateStrategy:
    rollingUpdate:
      maxSurge: {{ .Values.node.maxUnavailable }}
      maxUnavailable: 0
  template:
    {{- $args := list "--socket=/csi/fuse-servers.sock" (printf "--pool=%s" (clean .Values.poolDir)) "--hand-over=270s" (include "nilfs.poolsFlag" .) | compact }}
    {{- include "nilfs.fusePod" (append $self $args) | nindent 4 }}
{{- $legacy := list . "fuse" }}
{{- $policy := .Values.fuse.legacyPods | default "auto" }}
{{- $running := lookup "apps/v1" "DaemonSet" .Release.Namespace "nilfs-csi-fuse" }}
{{- /* helm template sees no cluster, and what it leaves out may be pruned. */}}
{{- if and (eq $policy "auto") (or $running (not (lookup "v1" "Namespace" "" "kube-system"))) }}
---
# The servers of release 0.1.0 cannot hand over, so their pods must not be replaced.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "nilfs.metadata" $legacy | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "nilfs.selector" $legacy | nindent 6 }}
  updateStrategy:
    type: OnDelete
  template:
    {{- if $running }}
    {{- toYaml $running.spec.template | nindent 4 }}
    {{- else }}
    {{- include "nilfs.fusePod" (append $legacy (list "--socket=/csi/fuse-host.sock")) | nindent 4 }}
    {{- end }}
{{- end }}
---
# It has no rights in the API. It is there for admission control to grant privilege to.
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "nilfs.metadata" $legacy | nindent 2 }}
automountServiceAccountToken: false
