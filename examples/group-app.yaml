# A pod with two claims, for group-snapshot.yaml.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: tables
  labels: {app: database}
spec:
  storageClassName: nilfs
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 64Mi}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: journal
  labels: {app: database}
spec:
  storageClassName: nilfs
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 64Mi}
---
apiVersion: v1
kind: Pod
metadata:
  name: database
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
        - {name: tables, mountPath: /tables}
        - {name: journal, mountPath: /journal}
  volumes:
    - name: tables
      persistentVolumeClaim: {claimName: tables}
    - name: journal
      persistentVolumeClaim: {claimName: journal}
