{{- range $name, $store := .Values.archives }}
{{- if ne (hasPrefix "file:" $store.url) (hasKey $store "volume") }}
{{- fail (printf "archives.%s: a file:// URL needs a volume that all nodes share, and an s3:// one takes none" $name) }}
{{- end }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "nilfs.metadata" (list $ (printf "archive-%s" $name)) | nindent 2 }}
data:
  {{- range $file, $text := dict "url" $store.url "AWS_ENDPOINT_URL_S3" $store.endpoint "AWS_REGION" $store.region "ca.crt" $store.ca }}
  {{- with $text }}
  {{ $file }}: {{ quote . }}
  {{- end }}
  {{- end }}
{{- end }}
