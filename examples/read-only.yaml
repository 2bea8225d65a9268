# The snapshot of snapshot.yaml, for any number of readers. On the snapshot's own
# node nothing is copied, and the claim outlives the VolumeSnapshot.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: frozen
spec:
  storageClassName: nilfs
  accessModes: [ReadOnlyMany]
  resources:
    requests: {storage: 1Gi}
  dataSource: {apiGroup: snapshot.storage.k8s.io, kind: VolumeSnapshot, name: first}
---
apiVersion: v1
kind: Pod
metadata:
  name: reader
spec:
  securityContext:
    runAsNonRoot: true
    runAsUser: 1000
    fsGroup: 1000
    seccompProfile: {type: RuntimeDefault}
  containers:
    - name: app
      image: busybox:1.37
      command: [sh, -c, "trap exit TERM; sleep 2147483647 & wait"]
      securityContext:
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
      volumeMounts:
        - {name: data, mountPath: /data}
  volumes:
    - name: data
      persistentVolumeClaim: {claimName: frozen, readOnly: true}
