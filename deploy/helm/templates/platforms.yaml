{{- if (.Values.priorityClassQuota).enabled }}
---
apiVersion: v1
kind: ResourceQuota
metadata:
  {{- include "nilfs.metadata" (list . "critical-pods") | nindent 2 }}
spec:
  # It has to exist, and is not meant to limit anything.
  hard: {pods: 1M}
  scopeSelector:
    matchExpressions:
      - {scopeName: PriorityClass, operator: In, values: [system-node-critical, system-cluster-critical]}
{{- end }}
{{- if (.Values.openshift).enabled }}
{{- $constraints := dict "node" "privileged" "fuse" "privileged" }}
{{- if .Values.controller.hostNetwork }}
{{- $_ := set $constraints "controller" "hostnetwork-v2" }}
{{- end }}
{{- range $component, $constraint := $constraints }}
{{- $self := list $ (printf "%s-scc" $component) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "nilfs.metadata" $self | nindent 2 }}
rules:
  - {apiGroups: [security.openshift.io], resources: [securitycontextconstraints], resourceNames: [{{ $constraint }}], verbs: [use]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "nilfs.metadata" $self | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: nilfs-csi-{{ $component }}-scc}
subjects:
  - {kind: ServiceAccount, name: nilfs-csi-{{ $component }}, namespace: {{ $.Release.Namespace | quote }}}
{{- end }}
{{- end }}
