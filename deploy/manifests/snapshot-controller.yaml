# Rendered from deploy/helm by `make manifests`.
---
# Source: nilfs-csi/templates/snapshot-controller.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: nilfs-csi-snapshot-controller
  namespace: "nilfs-csi"
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: snapshot-controller
    app.kubernetes.io/instance: "nilfs-csi"


---
# Source: nilfs-csi/templates/snapshot-controller.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nilfs-csi-snapshot-controller
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: snapshot-controller
    app.kubernetes.io/instance: "nilfs-csi"
rules:
  - {apiGroups: [""], resources: [events], verbs: [create, patch]}
  - {apiGroups: [""], resources: [persistentvolumes], verbs: [get, list, watch]}
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [get, list, watch, update]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotclasses], verbs: [get, list, watch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots], verbs: [get, list, watch, update, patch, delete]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotcontents], verbs: [get, list, watch, create, update, patch, delete]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots/status, volumesnapshotcontents/status], verbs: [update, patch]}


---
# Source: nilfs-csi/templates/snapshot-controller.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: nilfs-csi-snapshot-controller
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: snapshot-controller
    app.kubernetes.io/instance: "nilfs-csi"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: nilfs-csi-snapshot-controller}
subjects:
  - {kind: ServiceAccount, name: nilfs-csi-snapshot-controller, namespace: "nilfs-csi"}


---
# Source: nilfs-csi/templates/snapshot-controller.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: nilfs-csi-snapshot-controller
  namespace: "nilfs-csi"
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: snapshot-controller
    app.kubernetes.io/instance: "nilfs-csi"
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, create, update]}


---
# Source: nilfs-csi/templates/snapshot-controller.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: nilfs-csi-snapshot-controller
  namespace: "nilfs-csi"
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: snapshot-controller
    app.kubernetes.io/instance: "nilfs-csi"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: nilfs-csi-snapshot-controller}
subjects:
  - {kind: ServiceAccount, name: nilfs-csi-snapshot-controller, namespace: "nilfs-csi"}


---
# Source: nilfs-csi/templates/snapshot-controller.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: nilfs-csi-snapshot-controller
  namespace: "nilfs-csi"
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: snapshot-controller
    app.kubernetes.io/instance: "nilfs-csi"
spec:
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: nilfs-csi
      app.kubernetes.io/component: snapshot-controller
  template:
    metadata:
      labels:
        app.kubernetes.io/name: nilfs-csi
        app.kubernetes.io/component: snapshot-controller
        app.kubernetes.io/instance: "nilfs-csi"
    spec:
      serviceAccountName: nilfs-csi-snapshot-controller
      enableServiceLinks: false
      priorityClassName: "system-cluster-critical"
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - key: CriticalAddonsOnly
          operator: Exists
        - effect: NoSchedule
          key: node-role.kubernetes.io/control-plane
          operator: Exists
        - effect: NoSchedule
          key: node.kubernetes.io/disk-pressure
          operator: Exists
        - effect: NoExecute
          key: node.kubernetes.io/unreachable
          operator: Exists
          tolerationSeconds: 60
        - effect: NoExecute
          key: node.kubernetes.io/not-ready
          operator: Exists
          tolerationSeconds: 60
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: nilfs-csi
              app.kubernetes.io/component: snapshot-controller
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: snapshot-controller
          image: "registry.k8s.io/sig-storage/snapshot-controller:v8.7.1"
          terminationMessagePolicy: FallbackToLogsOnError
          resources:
            requests:
              cpu: 10m
              memory: 32Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          args:
            - --feature-gates=CSIVolumeGroupSnapshot=false
            - --leader-election
            - --leader-election-lease-duration=15s
            - --leader-election-renew-deadline=10s
            - --leader-election-retry-period=5s
            - --retry-interval-max=1m


