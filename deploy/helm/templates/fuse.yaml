{{- $self := list . "fuse" -}}
# The end of one of these pods breaks every FUSE mount on its node. So an
# upgrade does not replace it, and it has no probe that could restart it.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "nilfs.metadata" $self | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "nilfs.selector" $self | nindent 6 }}
  updateStrategy:
    type: OnDelete
  template:
    metadata:
      labels:
        {{- include "nilfs.labels" $self | nindent 8 }}
      {{- with .Values.fuse.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      terminationGracePeriodSeconds: 60
      serviceAccountName: nilfs-csi-fuse
      automountServiceAccountToken: false
      {{- include "nilfs.placement" (list . .Values.node) | nindent 6 }}
      containers:
        - name: fuse
          {{- include "nilfs.image" . | nindent 10 }}
          args:
            - fuse-host
            - --socket=/csi/fuse-host.sock
          resources:
            {{- toYaml .Values.fuse.resources | nindent 12 }}
          {{- include "nilfs.privileged" . | nindent 10 }}
          volumeMounts:
            - {name: sockets, mountPath: /csi}
            {{- include "nilfs.hostMounts" (list . "Bidirectional") | nindent 12 }}
      volumes:
        {{- include "nilfs.hostVolumes" . | nindent 8 }}
---
# It has no rights in the API. It is there for admission control to grant privilege to.
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "nilfs.metadata" $self | nindent 2 }}
automountServiceAccountToken: false
