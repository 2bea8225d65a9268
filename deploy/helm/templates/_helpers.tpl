{{/* A cluster has one driver of this name, so object names leave out the release's. */}}
{{/* helm upgrade --reuse-values brings no value that the older chart lacked, hence the form (.Values.a).b. */}}

{{/* The arguments of the next three are (list $ COMPONENT). */}}
{{- define "nilfs.selector" -}}
app.kubernetes.io/name: nilfs-csi
app.kubernetes.io/component: {{ index . 1 }}
{{- end }}

{{- define "nilfs.labels" -}}
{{ include "nilfs.selector" . }}
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
{{- end }}

{{- define "nilfs.metadata" -}}
name: nilfs-csi-{{ index . 1 }}
namespace: {{ (first .).Release.Namespace | quote }}
labels:
  {{- include "nilfs.labels" . | nindent 2 }}
{{- end }}

{{/* (list $ VALUES): where a pod runs, and how it gets its images. */}}
{{- define "nilfs.placement" -}}
{{- $values := index . 1 -}}
enableServiceLinks: false
priorityClassName: {{ $values.priorityClassName | quote }}
nodeSelector:
  {{- toYaml (merge (dict "kubernetes.io/os" "linux") $values.nodeSelector) | nindent 2 }}
{{- with $values.tolerations }}
tolerations:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- with (first .).Values.imagePullSecrets }}
imagePullSecrets:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* (list $ COMPONENT): replicas keep apart, so that one outlives any node. */}}
{{- define "nilfs.spread" -}}
topologySpreadConstraints:
  - topologyKey: kubernetes.io/hostname
    maxSkew: 1
    whenUnsatisfiable: ScheduleAnyway
    matchLabelKeys: [pod-template-hash]
    labelSelector:
      matchLabels:
        {{- include "nilfs.selector" . | nindent 8 }}
{{- end }}

{{- define "nilfs.image" -}}
image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
imagePullPolicy: {{ .Values.image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
{{- end }}

{{/* (list $ IMAGE): what the stock containers have in common. */}}
{{- define "nilfs.sidecar" -}}
{{- $sidecars := (first .).Values.sidecars -}}
image: "{{ $sidecars.registry }}/{{ get $sidecars.images (index . 1) }}"
terminationMessagePolicy: FallbackToLogsOnError
resources:
  {{- toYaml $sidecars.resources | nindent 2 }}
{{ include "nilfs.confined" . }}
{{- end }}

{{- define "nilfs.confined" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{- define "nilfs.privileged" -}}
securityContext:
  privileged: true
  readOnlyRootFilesystem: true
{{- end }}

{{- define "nilfs.nonRoot" -}}
securityContext:
  runAsNonRoot: true
  {{- if not (.Values.openshift).enabled }}
  runAsUser: 65532
  runAsGroup: 65532
  {{- end }}
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{- define "nilfs.leaderArgs" -}}
- --leader-election
- --leader-election-lease-duration={{ .Values.sidecars.leaderElection.leaseDuration }}
- --leader-election-renew-deadline={{ .Values.sidecars.leaderElection.renewDeadline }}
- --leader-election-retry-period={{ .Values.sidecars.leaderElection.retryPeriod }}
- --retry-interval-max={{ .Values.sidecars.retryIntervalMax }}
{{- end }}

{{/* (list $ PORT) */}}
{{- define "nilfs.probe" -}}
httpGet: {path: /healthz, port: {{ index . 1 }}}
{{ toYaml (first .).Values.probes }}
{{- end }}

{{- define "nilfs.kubeletDir" -}}
{{ clean .Values.kubeletDir }}
{{- end }}

{{/* Mounts and images are matched by path, so all three containers see them where the host has them. */}}
{{- define "nilfs.hostMounts" -}}
- name: kubelet
  mountPath: {{ include "nilfs.kubeletDir" (first .) | quote }}
  mountPropagation: {{ index . 1 }}
- name: pool
  mountPath: {{ clean (first .).Values.poolDir | quote }}
{{- range $name, $pool := (first .).Values.pools }}
- name: pool-{{ $name }}
  mountPath: {{ clean $pool.path | quote }}
  mountPropagation: HostToContainer
{{- end }}
- {name: dev, mountPath: /dev}
{{- end }}

{{/* The flag for the named pools, if there are any. Each is a directory that the administrator makes on its disk. */}}
{{- define "nilfs.poolsFlag" -}}
{{- $pools := list }}
{{- range $name, $pool := .Values.pools }}
{{- $pools = append $pools (printf "%s=%s/nilfs-csi" $name (clean $pool.path)) }}
{{- end }}
{{- with $pools }}--pools={{ join "," . }}{{ end }}
{{- end }}

{{- define "nilfs.hostVolumes" -}}
- name: kubelet
  hostPath:
    path: {{ include "nilfs.kubeletDir" . | quote }}
    type: Directory
- name: sockets
  hostPath:
    path: "{{ include "nilfs.kubeletDir" . }}/plugins/csi.nilfs.io"
    type: DirectoryOrCreate
- name: pool
  hostPath:
    path: {{ clean .Values.poolDir | quote }}
    type: DirectoryOrCreate
{{- range $name, $pool := .Values.pools }}
- name: pool-{{ $name }}
  hostPath:
    path: {{ clean $pool.path | quote }}
    type: DirectoryOrCreate
{{- end }}
- name: dev
  hostPath: {path: /dev, type: Directory}
{{- end }}

{{/* (list $ COMPONENT KIND): binds the Role or ClusterRole of a component to its account. */}}
{{- define "nilfs.binding" -}}
{{- $root := first . }}{{ $name := printf "nilfs-csi-%s" (index . 1) }}{{ $kind := index . 2 -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ $name }}
  {{- if eq $kind "Role" }}
  namespace: {{ $root.Release.Namespace | quote }}
  {{- end }}
  labels:
    {{- include "nilfs.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ $root.Release.Namespace | quote }}}
{{- end }}

{{/* The stores of archives that are directories. */}}
{{- define "nilfs.shelfMounts" -}}
{{- range $name, $store := .Values.archives }}
{{- if $store.volume }}
- {name: shelf-{{ $name }}, mountPath: {{ (urlParse $store.url).path | clean | quote }}}
{{- end }}
{{- end }}
{{- end }}

{{- define "nilfs.shelfVolumes" -}}
{{- range $name, $store := .Values.archives }}
{{- with $store.volume }}
- {{ merge (dict "name" (printf "shelf-%s" $name)) . | toJson }}
{{- end }}
{{- end }}
{{- end }}

{{/* Empty only if moves are switched off. */}}
{{- define "nilfs.moves" -}}
{{- if ne (toString (.Values.moves).enabled) "false" }}true{{ end }}
{{- end }}

{{- define "nilfs.schedules" -}}
{{- if ne (toString (.Values.schedules).enabled) "false" }}true{{ end }}
{{- end }}
