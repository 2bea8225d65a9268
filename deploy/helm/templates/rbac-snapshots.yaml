{{- if (.Values.snapshotRoles).enabled }}
{{- range $role, $verbs := dict "view" "get, list, watch" "edit" "create, update, patch, delete, deletecollection" }}
---
# Kubernetes' own roles know nothing of the snapshot API. Its admin has all of edit, and edit all of view.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nilfs-csi-{{ $role }}-snapshots
  labels:
    {{- include "nilfs.labels" (list $ "driver") | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
rules:
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots], verbs: [{{ $verbs }}]}
  - {apiGroups: [groupsnapshot.storage.k8s.io], resources: [volumegroupsnapshots], verbs: [{{ $verbs }}]}
{{- end }}
{{- end }}
