# The controller fills these two. Shipping them empty spares it the right to create Secrets.
# This one tells the node plugins which authority to trust.
apiVersion: v1
kind: Secret
metadata:
  {{- include "nilfs.metadata" (list . "tls") | nindent 2 }}
type: Opaque
---
# This one has that authority's key. Only the controller may read it.
apiVersion: v1
kind: Secret
metadata:
  {{- include "nilfs.metadata" (list . "ca") | nindent 2 }}
type: Opaque
