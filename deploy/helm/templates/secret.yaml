# The controller fills this with the keys of the node API, and renews them.
# Shipping it empty spares the controller the right to create Secrets.
apiVersion: v1
kind: Secret
metadata:
  {{- include "nilfs.metadata" (list . "tls") | nindent 2 }}
type: Opaque
