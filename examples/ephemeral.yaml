# A volume that is made with its pod and deleted with it.
apiVersion: v1
kind: Pod
metadata:
  name: scratch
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
      ephemeral:
        volumeClaimTemplate:
          spec:
            storageClassName: nilfs
            accessModes: [ReadWriteOnce]
            resources:
              requests: {storage: 256Mi}
