# A volume with no claim, which ends with its pod. The chart's node.maxInlineSize limits it.
apiVersion: v1
kind: Pod
metadata:
  name: inline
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
      csi:
        driver: csi.nilfs.io
        volumeAttributes: {size: 64Mi}
