{{- $self := list . "node" -}}
{{- if hasPrefix (printf "%s/" (clean .Values.kubeletDir)) (printf "%s/" (clean .Values.poolDir)) }}
{{- fail "poolDir must lie outside kubeletDir, which tools such as `kubeadm reset` empty" }}
{{- end }}
{{- $taken := dict "kubeletDir" .Values.kubeletDir "poolDir" .Values.poolDir }}
{{- range $name, $pool := .Values.pools }}
{{- $path := printf "%s/" (clean $pool.path) }}
{{- range $value, $dir := $taken }}
{{- $other := printf "%s/" (clean $dir) }}
{{- if or (hasPrefix $path $other) (hasPrefix $other $path) }}
{{- fail (printf "pools.%s.path overlaps %s: it must be where a disk of its own is mounted" $name $value) }}
{{- end }}
{{- end }}
{{- $_ := set $taken (printf "pools.%s.path" $name) $pool.path }}
{{- end -}}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "nilfs.metadata" $self | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "nilfs.selector" $self | nindent 6 }}
  updateStrategy:
    rollingUpdate:
      maxUnavailable: {{ .Values.node.maxUnavailable }}
  template:
    metadata:
      labels:
        {{- include "nilfs.labels" $self | nindent 8 }}
      annotations:
        {{- toYaml (merge (dict "kubectl.kubernetes.io/default-container" "plugin") .Values.node.podAnnotations) | nindent 8 }}
    spec:
      serviceAccountName: nilfs-csi-node
      {{- include "nilfs.placement" (list . .Values.node) | nindent 6 }}
      containers:
        - name: plugin
          {{- include "nilfs.image" . | nindent 10 }}
          args:
            - node
            - --endpoint=unix:///csi/csi.sock
            - {{ printf "--pool=%s" (clean .Values.poolDir) | quote }}
            {{- with include "nilfs.poolsFlag" . }}
            - {{ quote . }}
            {{- end }}
            - --node-id=$(NODE_NAME)
            - --namespace={{ .Release.Namespace }}
            - --tls-secret=nilfs-csi-tls
            - --token-file=/run/identity/token
            - --api-address=:9807
            - --fuse-host=/csi/fuse-servers.sock
            - --max-inline-size={{ .Values.node.maxInlineSize }}
            {{- /* helm upgrade --reuse-values brings no value that the older chart lacked. */}}
            - --keep-free={{ ternary .Values.node.keepFree "30%" (hasKey .Values.node "keepFree") }}
            - --max-pulls={{ .Values.node.maxPulls }}
            - --pull-rate={{ .Values.node.pullRate }}
            - --archive-rate={{ .Values.node.archiveRate | default "200Mi" }}
            - --backend={{ .Values.node.backend }}
            - --allow-errors-panic={{ .Values.node.allowErrorsPanic }}
            - --metrics-address=:9809
            - -v={{ .Values.logLevel }}
          env:
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
          ports:
            - {name: api, containerPort: 9807}
            - {name: metrics, containerPort: 9809}
            - {name: health, containerPort: 9811}
          livenessProbe:
            {{- include "nilfs.probe" (list . "health") | nindent 12 }}
          readinessProbe:
            {{- include "nilfs.probe" (list . "health") | nindent 12 }}
          resources:
            {{- toYaml .Values.node.resources | nindent 12 }}
          {{- include "nilfs.privileged" . | nindent 10 }}
          volumeMounts:
            - {name: sockets, mountPath: /csi}
            - {name: identity, mountPath: /run/identity, readOnly: true}
            - {name: sys, mountPath: /sys}
            {{- include "nilfs.hostMounts" (list . "Bidirectional") | nindent 12 }}
            {{- with include "nilfs.shelfMounts" . }}{{ indent 12 . | trimAll " " }}{{ end }}
        - name: cleaner
          {{- include "nilfs.image" . | nindent 10 }}
          args:
            - cleaner
            - {{ printf "--pool=%s" (clean .Values.poolDir) | quote }}
            {{- with include "nilfs.poolsFlag" . }}
            - {{ quote . }}
            {{- end }}
            - --wear-levelling={{ .Values.cleaner.wearLevelling }}
            - --metrics-address=:9810
          ports:
            - {name: cleaner-metrics, containerPort: 9810}
          livenessProbe:
            {{- include "nilfs.probe" (list . "cleaner-metrics") | nindent 12 }}
          resources:
            {{- toYaml .Values.cleaner.resources | nindent 12 }}
          {{- include "nilfs.privileged" . | nindent 10 }}
          volumeMounts:
            - {name: sys, mountPath: /sys}
            {{- include "nilfs.hostMounts" (list . "HostToContainer") | nindent 12 }}
        - name: liveness-probe
          {{- include "nilfs.sidecar" (list . "livenessProbe") | nindent 10 }}
          args:
            - --csi-address=/csi/csi.sock
            - --http-endpoint=:9811
            - --probe-timeout={{ .Values.probes.timeoutSeconds }}s
          volumeMounts:
            - {name: sockets, mountPath: /csi}
        - name: registrar
          {{- include "nilfs.sidecar" (list . "registrar") | nindent 10 }}
          args:
            - --csi-address=/csi/csi.sock
            - "--kubelet-registration-path={{ include "nilfs.kubeletDir" . }}/plugins/csi.nilfs.io/csi.sock"
            - --timeout={{ .Values.probes.timeoutSeconds }}s
          volumeMounts:
            - {name: sockets, mountPath: /csi}
            - {name: registration, mountPath: /registration}
      # Under SELinux, the unprivileged containers could not reach the sockets otherwise.
      securityContext:
        seLinuxOptions: {type: spc_t}
      volumes:
        {{- include "nilfs.hostVolumes" . | nindent 8 }}
        {{- with include "nilfs.shelfVolumes" . }}{{ indent 8 . | trimAll " " }}{{ end }}
        # The API server does not accept this token for requests.
        - name: identity
          projected:
            sources:
              - serviceAccountToken: {audience: csi.nilfs.io, path: token}
        - name: sys
          hostPath: {path: /sys, type: Directory}
        - name: registration
          hostPath:
            path: "{{ include "nilfs.kubeletDir" . }}/plugins_registry"
            type: Directory
