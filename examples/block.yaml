# A raw block device at /dev/disk0, with the history of any other volume.
# A pod that is not root needs device_ownership_from_security_context in the node's runtime.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: disk
spec:
  storageClassName: nilfs
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 64Mi}
  volumeMode: Block
---
apiVersion: v1
kind: Pod
metadata:
  name: disk
spec:
  securityContext:
    runAsNonRoot: true
    runAsUser: 1000
    runAsGroup: 1000
    seccompProfile: {type: RuntimeDefault}
  containers:
    - name: app
      image: busybox:1.37
      command: [sh, -c, "trap exit TERM; sleep 2147483647 & wait"]
      securityContext:
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
      volumeDevices:
        - {name: disk, devicePath: /dev/disk0}
  volumes:
    - name: disk
      persistentVolumeClaim: {claimName: disk}
