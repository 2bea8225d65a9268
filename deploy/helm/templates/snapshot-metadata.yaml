{{- if .Values.snapshotMetadata.enabled }}
{{- $self := list . "snapshot-metadata" -}}
{{- /* Under `helm template` there is no cluster to judge, and lookup finds nothing. */}}
{{- if and (not (.Capabilities.APIVersions.Has "cbt.storage.k8s.io/v1beta1")) (lookup "v1" "Namespace" "" "kube-system") }}
{{- fail "snapshotMetadata.enabled needs version v1beta1 of the SnapshotMetadataService API. First apply its CRD, from client/config/crd of github.com/kubernetes-csi/external-snapshot-metadata." }}
{{- end -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "nilfs.metadata" $self | nindent 2 }}
spec:
  selector:
    {{- include "nilfs.selector" (list . "controller") | nindent 4 }}
  ports:
    - {name: grpc, port: 6443, targetPort: changed-blocks}
---
# Backup tools look for it under the driver's name.
apiVersion: cbt.storage.k8s.io/v1beta1
kind: SnapshotMetadataService
metadata:
  name: csi.nilfs.io
  labels:
    {{- include "nilfs.labels" $self | nindent 4 }}
spec:
  address: nilfs-csi-snapshot-metadata.{{ .Release.Namespace }}.svc:6443
  audience: csi.nilfs.io
  caCert: {{ required "snapshotMetadata.caCert must hold the authority that signed the service's certificate" .Values.snapshotMetadata.caCert | b64enc | quote }}
{{- end }}
