{{- if .Values.pluginAPI.enabled }}
{{- $self := list . "api" }}
{{- $account := dict "kind" "ServiceAccount" "name" "nilfs-csi-controller" "namespace" .Release.Namespace -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "nilfs.metadata" $self | nindent 2 }}
spec:
  selector:
    {{- include "nilfs.selector" (list . "controller") | nindent 4 }}
  ports:
    - {name: https, port: 443, targetPort: plugin-api}
---
# The controller fills in the caBundle, and keeps it current.
apiVersion: apiregistration.k8s.io/v1
kind: APIService
metadata:
  name: v1.csi.nilfs.io
  labels:
    {{- include "nilfs.labels" $self | nindent 4 }}
spec:
  group: csi.nilfs.io
  version: v1
  groupPriorityMinimum: 100
  versionPriority: 100
  service: {name: nilfs-csi-api, namespace: {{ .Release.Namespace | quote }}, port: 443}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nilfs-csi-api
  labels:
    {{- include "nilfs.labels" $self | nindent 4 }}
rules:
  - {apiGroups: [authorization.k8s.io], resources: [subjectaccessreviews], verbs: [create]}
  - {apiGroups: [apiregistration.k8s.io], resources: [apiservices], resourceNames: [v1.csi.nilfs.io], verbs: [get, patch]}
  # It is in kube-system, and holds no secret. This way the chart puts nothing there.
  - {apiGroups: [""], resources: [configmaps], resourceNames: [extension-apiserver-authentication], verbs: [get]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: nilfs-csi-api
  labels:
    {{- include "nilfs.labels" $self | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: nilfs-csi-api}
subjects:
  - {{ toJson $account }}
---
# Times and sizes, for whoever may view a namespace.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nilfs-csi-view-history
  labels:
    {{- include "nilfs.labels" $self | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - {apiGroups: [csi.nilfs.io], resources: [timelines/proxy], verbs: [get]}
---
# Files and their names, deleted ones too. Nobody has this until it is bound.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nilfs-csi-read-files
  labels:
    {{- include "nilfs.labels" $self | nindent 4 }}
rules:
  - {apiGroups: [csi.nilfs.io], resources: [timelines/proxy, files/proxy], verbs: [get]}
---
# Undoing, undeleting, rolling back and forgetting. Nobody has this until it is bound.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nilfs-csi-change-history
  labels:
    {{- include "nilfs.labels" $self | nindent 4 }}
rules:
  - {apiGroups: [csi.nilfs.io], resources: [timelines/proxy], verbs: [get]}
  - {apiGroups: [csi.nilfs.io], resources: [rewrites/proxy], verbs: [create]}
---
# Moving claims between nodes, and failing them over. Nobody has this until it is bound.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nilfs-csi-move-claims
  labels:
    {{- include "nilfs.labels" $self | nindent 4 }}
rules:
  - {apiGroups: [csi.nilfs.io], resources: [timelines/proxy], verbs: [get]}
  - {apiGroups: [csi.nilfs.io], resources: [moves/proxy], verbs: [create]}
{{- end }}
