{{- $self := list . "controller" -}}
{{- $apiPort := .Values.pluginAPI.port | default 9443 -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "nilfs.metadata" $self | nindent 2 }}
spec:
  replicas: {{ .Values.controller.replicas }}
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 1}
  selector:
    matchLabels:
      {{- include "nilfs.selector" $self | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "nilfs.labels" $self | nindent 8 }}
      annotations:
        {{- toYaml (merge (dict "kubectl.kubernetes.io/default-container" "controller") .Values.controller.podAnnotations) | nindent 8 }}
    spec:
      serviceAccountName: nilfs-csi-controller
      {{- if .Values.controller.hostNetwork }}
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      {{- end }}
      {{- include "nilfs.placement" (list . .Values.controller) | nindent 6 }}
      {{- include "nilfs.spread" $self | nindent 6 }}
      {{- include "nilfs.nonRoot" . | nindent 6 }}
      containers:
        - name: controller
          {{- include "nilfs.image" . | nindent 10 }}
          args:
            - controller
            - --endpoint=unix:///csi/csi.sock
            - --namespace={{ .Release.Namespace }}
            - --node-selector=app.kubernetes.io/name=nilfs-csi,app.kubernetes.io/component=node
            - --tls-secret=nilfs-csi-tls
            - --ca-secret=nilfs-csi-ca
            - --metrics-address=:9808
            - -v={{ .Values.logLevel }}
            {{- if include "nilfs.moves" . }}
            - --placements
            {{- end }}
            {{- if include "nilfs.schedules" . }}
            - --schedules
            {{- end }}
            {{- if .Values.archives }}
            - --archives=/run/archives
            {{- end }}
            {{- if .Values.pluginAPI.enabled }}
            - --plugin-api-service=nilfs-csi-api
            - --plugin-api-address=:{{ $apiPort }}
            {{- end }}
          ports:
            - {name: metrics, containerPort: 9808}
            - {name: health, containerPort: 9811}
            {{- if .Values.pluginAPI.enabled }}
            - {name: plugin-api, containerPort: {{ $apiPort }}}
            {{- end }}
          livenessProbe:
            {{- include "nilfs.probe" (list . "health") | nindent 12 }}
          readinessProbe:
            {{- include "nilfs.probe" (list . "health") | nindent 12 }}
          resources:
            {{- toYaml .Values.controller.resources | nindent 12 }}
          {{- include "nilfs.confined" . | nindent 10 }}
          volumeMounts:
            - {name: socket, mountPath: /csi}
            {{- range $name, $_ := .Values.archives }}
            - {name: archive-{{ $name }}, mountPath: /run/archives/{{ $name }}, readOnly: true}
            {{- end }}
            {{- with include "nilfs.shelfMounts" . }}{{ indent 12 . | trimAll " " }}{{ end }}
        - name: liveness-probe
          {{- include "nilfs.sidecar" (list . "livenessProbe") | nindent 10 }}
          args:
            - --csi-address=/csi/csi.sock
            - --http-endpoint=:9811
            - --probe-timeout={{ .Values.probes.timeoutSeconds }}s
          volumeMounts:
            - {name: socket, mountPath: /csi}
        - name: provisioner
          {{- include "nilfs.sidecar" (list . "provisioner") | nindent 10 }}
          args:
            - --csi-address=/csi/csi.sock
            - --timeout={{ .Values.sidecars.timeout }}
            - --default-fstype=nilfs2
            - --extra-create-metadata
            - --enable-capacity
            - --capacity-ownerref-level=2
            - --capacity-threads=4
            - --capacity-poll-interval={{ .Values.sidecars.capacityPollInterval }}
            {{- include "nilfs.leaderArgs" . | nindent 12 }}
          env:
            - name: NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          volumeMounts:
            - {name: socket, mountPath: /csi}
        - name: snapshotter
          {{- include "nilfs.sidecar" (list . "snapshotter") | nindent 10 }}
          args:
            - --csi-address=/csi/csi.sock
            - --timeout={{ .Values.sidecars.timeout }}
            - --extra-create-metadata
            - --resync-period={{ .Values.sidecars.snapshotResync }}
            - --feature-gates=CSIVolumeGroupSnapshot={{ .Values.groupSnapshots.enabled }}
            {{- include "nilfs.leaderArgs" . | nindent 12 }}
          volumeMounts:
            - {name: socket, mountPath: /csi}
        - name: resizer
          {{- include "nilfs.sidecar" (list . "resizer") | nindent 10 }}
          args:
            - --csi-address=/csi/csi.sock
            - --timeout={{ .Values.sidecars.timeout }}
            - --handle-volume-inuse-error=false
            {{- include "nilfs.leaderArgs" . | nindent 12 }}
          volumeMounts:
            - {name: socket, mountPath: /csi}
        {{- if .Values.snapshotMetadata.enabled }}
        - name: snapshot-metadata
          {{- include "nilfs.sidecar" (list . "snapshotMetadata") | nindent 10 }}
          args:
            - --csi-address=/csi/csi.sock
            - --timeout={{ .Values.sidecars.timeout }}
            - --port=50051
            - --tls-cert=/tls/tls.crt
            - --tls-key=/tls/tls.key
          ports:
            - {name: changed-blocks, containerPort: 50051}
          volumeMounts:
            - {name: socket, mountPath: /csi}
            - {name: snapshot-metadata, mountPath: /tls, readOnly: true}
        {{- end }}
      volumes:
        - name: socket
          emptyDir: {medium: Memory}
        {{- range $name, $store := .Values.archives }}
        - name: archive-{{ $name }}
          projected:
            sources:
              - configMap: {name: nilfs-csi-archive-{{ $name }}}
              # Without it the archive fails, and all else goes on.
              - secret: {name: {{ quote $store.secret }}, optional: true}
        {{- end }}
        {{- with include "nilfs.shelfVolumes" . }}{{ indent 8 . | trimAll " " }}{{ end }}
        {{- if .Values.snapshotMetadata.enabled }}
        - name: snapshot-metadata
          secret:
            secretName: {{ required "snapshotMetadata.tlsSecret must name the Secret with the service's certificate" .Values.snapshotMetadata.tlsSecret | quote }}
        {{- end }}
{{- if gt (int .Values.controller.replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "nilfs.metadata" $self | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "nilfs.selector" $self | nindent 6 }}
{{- end }}
