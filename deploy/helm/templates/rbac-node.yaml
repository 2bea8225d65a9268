{{- $self := list . "node" -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "nilfs.metadata" $self | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nilfs-csi-node
  labels:
    {{- include "nilfs.labels" $self | nindent 4 }}
rules:
  # An Event shows on a claim only if it has the claim's UID, which its volume gives.
  - {apiGroups: [""], resources: [events], verbs: [create, patch]}
  - {apiGroups: [""], resources: [persistentvolumes], verbs: [get]}
  # A deleted volume that is kept belongs to its namespace's UID.
  - {apiGroups: [""], resources: [namespaces], verbs: [get]}
---
{{ include "nilfs.binding" (append $self "ClusterRole") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "nilfs.metadata" $self | nindent 2 }}
rules:
  - {apiGroups: [""], resources: [secrets], resourceNames: [nilfs-csi-tls], verbs: [get]}
  # A volume that can fail over is staged only where its placement says.
  - {apiGroups: [""], resources: [configmaps], verbs: [get]}
---
{{ include "nilfs.binding" (append $self "Role") }}
