# Rendered from deploy/helm by `make manifests`.
---
apiVersion: v1
kind: Namespace
metadata:
  name: nilfs-csi
  labels:
    pod-security.kubernetes.io/enforce: privileged
---
# Source: nilfs-csi/templates/controller.yaml
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: nilfs-csi-controller
  namespace: "nilfs-csi"
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: controller
    app.kubernetes.io/instance: "nilfs-csi"
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: nilfs-csi
      app.kubernetes.io/component: controller

---
# Source: nilfs-csi/templates/fuse.yaml
# It has no rights in the API. It is there for admission control to grant privilege to.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: nilfs-csi-fuse
  namespace: "nilfs-csi"
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: fuse
    app.kubernetes.io/instance: "nilfs-csi"
automountServiceAccountToken: false

---
# Source: nilfs-csi/templates/rbac-controller.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: nilfs-csi-controller
  namespace: "nilfs-csi"
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: controller
    app.kubernetes.io/instance: "nilfs-csi"

---
# Source: nilfs-csi/templates/rbac-node.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: nilfs-csi-node
  namespace: "nilfs-csi"
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: node
    app.kubernetes.io/instance: "nilfs-csi"

---
# Source: nilfs-csi/templates/secret.yaml
# The controller fills these two. Shipping them empty spares it the right to create Secrets.
# This one tells the node plugins which authority to trust.
apiVersion: v1
kind: Secret
metadata:
  name: nilfs-csi-tls
  namespace: "nilfs-csi"
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: tls
    app.kubernetes.io/instance: "nilfs-csi"
type: Opaque

---
# Source: nilfs-csi/templates/secret.yaml
# This one has that authority's key. Only the controller may read it.
apiVersion: v1
kind: Secret
metadata:
  name: nilfs-csi-ca
  namespace: "nilfs-csi"
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: ca
    app.kubernetes.io/instance: "nilfs-csi"
type: Opaque

---
# Source: nilfs-csi/templates/driver.yaml
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: "nilfs"
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: driver
    app.kubernetes.io/instance: "nilfs-csi"
provisioner: csi.nilfs.io
allowVolumeExpansion: true
reclaimPolicy: Delete
volumeBindingMode: WaitForFirstConsumer

---
# Source: nilfs-csi/templates/driver.yaml
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: "nilfs-backup"
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: backup
    app.kubernetes.io/instance: "nilfs-csi"
provisioner: csi.nilfs.io
reclaimPolicy: Delete
volumeBindingMode: Immediate

---
# Source: nilfs-csi/templates/plugin-api.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nilfs-csi-api
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: api
    app.kubernetes.io/instance: "nilfs-csi"
rules:
  - {apiGroups: [authorization.k8s.io], resources: [subjectaccessreviews], verbs: [create]}
  - {apiGroups: [apiregistration.k8s.io], resources: [apiservices], resourceNames: [v1.csi.nilfs.io], verbs: [get, patch]}
  # It is in kube-system, and holds no secret. This way the chart puts nothing there.
  - {apiGroups: [""], resources: [configmaps], resourceNames: [extension-apiserver-authentication], verbs: [get]}

---
# Source: nilfs-csi/templates/plugin-api.yaml
# Times and sizes, for whoever may view a namespace.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nilfs-csi-view-history
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: api
    app.kubernetes.io/instance: "nilfs-csi"
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - {apiGroups: [csi.nilfs.io], resources: [timelines/proxy], verbs: [get]}

---
# Source: nilfs-csi/templates/plugin-api.yaml
# Files and their names, deleted ones too. Nobody has this until it is bound.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nilfs-csi-read-files
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: api
    app.kubernetes.io/instance: "nilfs-csi"
rules:
  - {apiGroups: [csi.nilfs.io], resources: [timelines/proxy, files/proxy], verbs: [get]}

---
# Source: nilfs-csi/templates/plugin-api.yaml
# Undoing, undeleting, rolling back and forgetting. Nobody has this until it is bound.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nilfs-csi-change-history
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: api
    app.kubernetes.io/instance: "nilfs-csi"
rules:
  - {apiGroups: [csi.nilfs.io], resources: [timelines/proxy], verbs: [get]}
  - {apiGroups: [csi.nilfs.io], resources: [rewrites/proxy], verbs: [create]}

---
# Source: nilfs-csi/templates/plugin-api.yaml
# Moving claims between nodes, and failing them over. Nobody has this until it is bound.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nilfs-csi-move-claims
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: api
    app.kubernetes.io/instance: "nilfs-csi"
rules:
  - {apiGroups: [csi.nilfs.io], resources: [timelines/proxy], verbs: [get]}
  - {apiGroups: [csi.nilfs.io], resources: [moves/proxy], verbs: [create]}

---
# Source: nilfs-csi/templates/rbac-controller.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nilfs-csi-controller
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: controller
    app.kubernetes.io/instance: "nilfs-csi"
rules:
  - {apiGroups: [""], resources: [events], verbs: [create, patch]}
  # A deleted claim and an archive belong to their namespace's UID.
  - {apiGroups: [""], resources: [namespaces], verbs: [get]}
  # A node plugin proves its name with a token.
  - {apiGroups: [authentication.k8s.io], resources: [tokenreviews], verbs: [create]}
  # A finalizer holds a pod until its claims have moved, and a failover deletes the pods of the lost node.
  - {apiGroups: [""], resources: [pods], verbs: [list, watch, patch, delete]}
  # A node's last heartbeat says how much a failover has lost.
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get]}
  # Snapshot schedules.
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots], verbs: [create, delete]}
  # The provisioner.
  - {apiGroups: [""], resources: [persistentvolumes], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [get, list, watch, update]}
  - {apiGroups: [""], resources: [nodes], verbs: [get, list, watch]}
  - {apiGroups: [storage.k8s.io], resources: [storageclasses, csinodes], verbs: [get, list, watch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots], verbs: [get, list, watch, update]}
  # The snapshotter.
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotclasses], verbs: [get, list, watch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotcontents], verbs: [get, list, watch, update, patch]}
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotcontents/status], verbs: [update, patch]}
  # The resizer.
  - {apiGroups: [""], resources: [persistentvolumeclaims/status], verbs: [patch]}
  - {apiGroups: [storage.k8s.io], resources: [volumeattributesclasses], verbs: [get, list, watch]}

---
# Source: nilfs-csi/templates/rbac-node.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nilfs-csi-node
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: node
    app.kubernetes.io/instance: "nilfs-csi"
rules:
  # An Event shows on a claim only if it has the claim's UID, which its volume gives.
  - {apiGroups: [""], resources: [events], verbs: [create, patch]}
  - {apiGroups: [""], resources: [persistentvolumes], verbs: [get]}
  # A deleted volume that is kept belongs to its namespace's UID.
  - {apiGroups: [""], resources: [namespaces], verbs: [get]}

---
# Source: nilfs-csi/templates/rbac-snapshots.yaml
# Kubernetes' own roles know nothing of the snapshot API. Its admin has all of edit, and edit all of view.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nilfs-csi-edit-snapshots
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: driver
    app.kubernetes.io/instance: "nilfs-csi"
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots], verbs: [create, update, patch, delete, deletecollection]}
  - {apiGroups: [groupsnapshot.storage.k8s.io], resources: [volumegroupsnapshots], verbs: [create, update, patch, delete, deletecollection]}

---
# Source: nilfs-csi/templates/rbac-snapshots.yaml
# Kubernetes' own roles know nothing of the snapshot API. Its admin has all of edit, and edit all of view.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nilfs-csi-view-snapshots
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: driver
    app.kubernetes.io/instance: "nilfs-csi"
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - {apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots], verbs: [get, list, watch]}
  - {apiGroups: [groupsnapshot.storage.k8s.io], resources: [volumegroupsnapshots], verbs: [get, list, watch]}

---
# Source: nilfs-csi/templates/plugin-api.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: nilfs-csi-api
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: api
    app.kubernetes.io/instance: "nilfs-csi"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: nilfs-csi-api}
subjects:
  - {"kind":"ServiceAccount","name":"nilfs-csi-controller","namespace":"nilfs-csi"}

---
# Source: nilfs-csi/templates/rbac-controller.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: nilfs-csi-controller
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: controller
    app.kubernetes.io/instance: "nilfs-csi"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: nilfs-csi-controller}
subjects:
  - {kind: ServiceAccount, name: nilfs-csi-controller, namespace: "nilfs-csi"}

---
# Source: nilfs-csi/templates/rbac-node.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: nilfs-csi-node
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: node
    app.kubernetes.io/instance: "nilfs-csi"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: nilfs-csi-node}
subjects:
  - {kind: ServiceAccount, name: nilfs-csi-node, namespace: "nilfs-csi"}

---
# Source: nilfs-csi/templates/rbac-controller.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: nilfs-csi-controller
  namespace: "nilfs-csi"
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: controller
    app.kubernetes.io/instance: "nilfs-csi"
rules:
  # Finding the node plugins, and keeping their keys.
  - {apiGroups: [""], resources: [pods], verbs: [get, list, watch]}
  - {apiGroups: [""], resources: [secrets], resourceNames: [nilfs-csi-tls, nilfs-csi-ca], verbs: [get, update]}
  # Where the volumes belong that can move.
  - {apiGroups: [""], resources: [configmaps], verbs: [get, list, watch, create, update, delete]}
  # The sidecars.
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, create, update]}
  - {apiGroups: [storage.k8s.io], resources: [csistoragecapacities], verbs: [get, list, watch, create, update, patch, delete]}
  - {apiGroups: [apps], resources: [replicasets], verbs: [get]}

---
# Source: nilfs-csi/templates/rbac-node.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: nilfs-csi-node
  namespace: "nilfs-csi"
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: node
    app.kubernetes.io/instance: "nilfs-csi"
rules:
  - {apiGroups: [""], resources: [secrets], resourceNames: [nilfs-csi-tls], verbs: [get]}
  # A volume that can fail over is staged only where its placement says.
  - {apiGroups: [""], resources: [configmaps], verbs: [get]}

---
# Source: nilfs-csi/templates/rbac-controller.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: nilfs-csi-controller
  namespace: "nilfs-csi"
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: controller
    app.kubernetes.io/instance: "nilfs-csi"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: nilfs-csi-controller}
subjects:
  - {kind: ServiceAccount, name: nilfs-csi-controller, namespace: "nilfs-csi"}

---
# Source: nilfs-csi/templates/rbac-node.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: nilfs-csi-node
  namespace: "nilfs-csi"
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: node
    app.kubernetes.io/instance: "nilfs-csi"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: nilfs-csi-node}
subjects:
  - {kind: ServiceAccount, name: nilfs-csi-node, namespace: "nilfs-csi"}

---
# Source: nilfs-csi/templates/plugin-api.yaml
apiVersion: v1
kind: Service
metadata:
  name: nilfs-csi-api
  namespace: "nilfs-csi"
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: api
    app.kubernetes.io/instance: "nilfs-csi"
spec:
  selector:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: controller
  ports:
    - {name: https, port: 443, targetPort: plugin-api}

---
# Source: nilfs-csi/templates/fuse.yaml
# A new pod starts beside the old one and takes its mounts over. With a surge that
# also holds for a pod that is deleted, which serves on until its successor has come.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: nilfs-csi-fuse-servers
  namespace: "nilfs-csi"
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: fuse-servers
    app.kubernetes.io/instance: "nilfs-csi"
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: nilfs-csi
      app.kubernetes.io/component: fuse-servers
  minReadySeconds: 10
  updateStrategy:
    rollingUpdate:
      maxSurge: 25%
      maxUnavailable: 0
  template:
    metadata:
      labels:
        app.kubernetes.io/name: nilfs-csi
        app.kubernetes.io/component: fuse-servers
        app.kubernetes.io/instance: "nilfs-csi"
    spec:
      terminationGracePeriodSeconds: 300
      serviceAccountName: nilfs-csi-fuse
      automountServiceAccountToken: false
      enableServiceLinks: false
      priorityClassName: "system-node-critical"
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      containers:
        - name: fuse
          image: "localhost/nilfs-csi:0.1.0"
          imagePullPolicy: IfNotPresent
          terminationMessagePolicy: FallbackToLogsOnError
          args:
            - fuse-host
            - --socket=/csi/fuse-servers.sock
            - --pool=/var/lib/nilfs-csi
            - --hand-over=270s
          resources:
            requests:
              cpu: 250m
              memory: 256Mi
          securityContext:
            privileged: true
            readOnlyRootFilesystem: true
          volumeMounts:
            - {name: sockets, mountPath: /csi}
            - name: kubelet
              mountPath: "/var/lib/kubelet"
              mountPropagation: Bidirectional
            - name: pool
              mountPath: "/var/lib/nilfs-csi"
            - {name: dev, mountPath: /dev}
      volumes:
        - name: kubelet
          hostPath:
            path: "/var/lib/kubelet"
            type: Directory
        - name: sockets
          hostPath:
            path: "/var/lib/kubelet/plugins/csi.nilfs.io"
            type: DirectoryOrCreate
        - name: pool
          hostPath:
            path: "/var/lib/nilfs-csi"
            type: DirectoryOrCreate
        - name: dev
          hostPath: {path: /dev, type: Directory}

---
# Source: nilfs-csi/templates/node.yaml
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: nilfs-csi-node
  namespace: "nilfs-csi"
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: node
    app.kubernetes.io/instance: "nilfs-csi"
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: nilfs-csi
      app.kubernetes.io/component: node
  updateStrategy:
    rollingUpdate:
      maxUnavailable: 25%
  template:
    metadata:
      labels:
        app.kubernetes.io/name: nilfs-csi
        app.kubernetes.io/component: node
        app.kubernetes.io/instance: "nilfs-csi"
      annotations:
        kubectl.kubernetes.io/default-container: plugin
    spec:
      serviceAccountName: nilfs-csi-node
      enableServiceLinks: false
      priorityClassName: "system-node-critical"
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      containers:
        - name: plugin
          image: "localhost/nilfs-csi:0.1.0"
          imagePullPolicy: IfNotPresent
          terminationMessagePolicy: FallbackToLogsOnError
          args:
            - node
            - --endpoint=unix:///csi/csi.sock
            - "--pool=/var/lib/nilfs-csi"
            - --node-id=$(NODE_NAME)
            - --namespace=nilfs-csi
            - --tls-secret=nilfs-csi-tls
            - --token-file=/run/identity/token
            - --api-address=:9807
            - --fuse-host=/csi/fuse-servers.sock
            - --max-inline-size=1Gi
            - --keep-free=30%
            - --max-pulls=2
            - --pull-rate=200Mi
            - --archive-rate=200Mi
            - --backend=auto
            - --allow-errors-panic=false
            - --metrics-address=:9809
            - -v=0
          env:
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
          ports:
            - {name: api, containerPort: 9807}
            - {name: metrics, containerPort: 9809}
            - {name: health, containerPort: 9811}
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            failureThreshold: 6
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /healthz, port: health}
            failureThreshold: 6
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests:
              cpu: 10m
              memory: 64Mi
          securityContext:
            privileged: true
            readOnlyRootFilesystem: true
          volumeMounts:
            - {name: sockets, mountPath: /csi}
            - {name: identity, mountPath: /run/identity, readOnly: true}
            - {name: sys, mountPath: /sys}
            - name: kubelet
              mountPath: "/var/lib/kubelet"
              mountPropagation: Bidirectional
            - name: pool
              mountPath: "/var/lib/nilfs-csi"
            - {name: dev, mountPath: /dev}
        - name: cleaner
          image: "localhost/nilfs-csi:0.1.0"
          imagePullPolicy: IfNotPresent
          terminationMessagePolicy: FallbackToLogsOnError
          args:
            - cleaner
            - "--pool=/var/lib/nilfs-csi"
            - --wear-levelling=false
            - --metrics-address=:9810
          ports:
            - {name: cleaner-metrics, containerPort: 9810}
          livenessProbe:
            httpGet: {path: /healthz, port: cleaner-metrics}
            failureThreshold: 6
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests:
              cpu: 100m
              memory: 96Mi
          securityContext:
            privileged: true
            readOnlyRootFilesystem: true
          volumeMounts:
            - {name: sys, mountPath: /sys}
            - name: kubelet
              mountPath: "/var/lib/kubelet"
              mountPropagation: HostToContainer
            - name: pool
              mountPath: "/var/lib/nilfs-csi"
            - {name: dev, mountPath: /dev}
        - name: liveness-probe
          image: "registry.k8s.io/sig-storage/livenessprobe:v2.19.0"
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
            - --csi-address=/csi/csi.sock
            - --http-endpoint=:9811
            - --probe-timeout=5s
          volumeMounts:
            - {name: sockets, mountPath: /csi}
        - name: registrar
          image: "registry.k8s.io/sig-storage/csi-node-driver-registrar:v2.17.0"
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
            - --csi-address=/csi/csi.sock
            - "--kubelet-registration-path=/var/lib/kubelet/plugins/csi.nilfs.io/csi.sock"
            - --timeout=5s
          volumeMounts:
            - {name: sockets, mountPath: /csi}
            - {name: registration, mountPath: /registration}
      # Under SELinux, the unprivileged containers could not reach the sockets otherwise.
      securityContext:
        seLinuxOptions: {type: spc_t}
      volumes:
        - name: kubelet
          hostPath:
            path: "/var/lib/kubelet"
            type: Directory
        - name: sockets
          hostPath:
            path: "/var/lib/kubelet/plugins/csi.nilfs.io"
            type: DirectoryOrCreate
        - name: pool
          hostPath:
            path: "/var/lib/nilfs-csi"
            type: DirectoryOrCreate
        - name: dev
          hostPath: {path: /dev, type: Directory}
        # The API server does not accept this token for requests.
        - name: identity
          projected:
            sources:
              - serviceAccountToken: {audience: csi.nilfs.io, path: token}
        - name: sys
          hostPath: {path: /sys, type: Directory}
        - name: registration
          hostPath:
            path: "/var/lib/kubelet/plugins_registry"
            type: Directory

---
# Source: nilfs-csi/templates/controller.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: nilfs-csi-controller
  namespace: "nilfs-csi"
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: controller
    app.kubernetes.io/instance: "nilfs-csi"
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 1}
  selector:
    matchLabels:
      app.kubernetes.io/name: nilfs-csi
      app.kubernetes.io/component: controller
  template:
    metadata:
      labels:
        app.kubernetes.io/name: nilfs-csi
        app.kubernetes.io/component: controller
        app.kubernetes.io/instance: "nilfs-csi"
      annotations:
        kubectl.kubernetes.io/default-container: controller
    spec:
      serviceAccountName: nilfs-csi-controller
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
              app.kubernetes.io/component: controller
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: controller
          image: "localhost/nilfs-csi:0.1.0"
          imagePullPolicy: IfNotPresent
          terminationMessagePolicy: FallbackToLogsOnError
          args:
            - controller
            - --endpoint=unix:///csi/csi.sock
            - --namespace=nilfs-csi
            - --node-selector=app.kubernetes.io/name=nilfs-csi,app.kubernetes.io/component=node
            - --tls-secret=nilfs-csi-tls
            - --ca-secret=nilfs-csi-ca
            - --metrics-address=:9808
            - -v=0
            - --placements
            - --schedules
            - --plugin-api-service=nilfs-csi-api
            - --plugin-api-address=:9443
          ports:
            - {name: metrics, containerPort: 9808}
            - {name: health, containerPort: 9811}
            - {name: plugin-api, containerPort: 9443}
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            failureThreshold: 6
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /healthz, port: health}
            failureThreshold: 6
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            limits:
              memory: 256Mi
            requests:
              cpu: 10m
              memory: 32Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: socket, mountPath: /csi}
        - name: liveness-probe
          image: "registry.k8s.io/sig-storage/livenessprobe:v2.19.0"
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
            - --csi-address=/csi/csi.sock
            - --http-endpoint=:9811
            - --probe-timeout=5s
          volumeMounts:
            - {name: socket, mountPath: /csi}
        - name: provisioner
          image: "registry.k8s.io/sig-storage/csi-provisioner:v6.4.1"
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
            - --csi-address=/csi/csi.sock
            - --timeout=2m
            - --default-fstype=nilfs2
            - --extra-create-metadata
            - --enable-capacity
            - --capacity-ownerref-level=2
            - --capacity-threads=4
            - --capacity-poll-interval=1m
            - --leader-election
            - --leader-election-lease-duration=15s
            - --leader-election-renew-deadline=10s
            - --leader-election-retry-period=5s
            - --retry-interval-max=1m
          env:
            - name: NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          volumeMounts:
            - {name: socket, mountPath: /csi}
        - name: snapshotter
          image: "registry.k8s.io/sig-storage/csi-snapshotter:v8.7.1"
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
            - --csi-address=/csi/csi.sock
            - --timeout=2m
            - --extra-create-metadata
            - --resync-period=1m
            - --feature-gates=CSIVolumeGroupSnapshot=false
            - --leader-election
            - --leader-election-lease-duration=15s
            - --leader-election-renew-deadline=10s
            - --leader-election-retry-period=5s
            - --retry-interval-max=1m
          volumeMounts:
            - {name: socket, mountPath: /csi}
        - name: resizer
          image: "registry.k8s.io/sig-storage/csi-resizer:v2.3.1"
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
            - --csi-address=/csi/csi.sock
            - --timeout=2m
            - --handle-volume-inuse-error=false
            - --leader-election
            - --leader-election-lease-duration=15s
            - --leader-election-renew-deadline=10s
            - --leader-election-retry-period=5s
            - --retry-interval-max=1m
          volumeMounts:
            - {name: socket, mountPath: /csi}
      volumes:
        - name: socket
          emptyDir: {medium: Memory}

---
# Source: nilfs-csi/templates/plugin-api.yaml
# The controller fills in the caBundle, and keeps it current.
apiVersion: apiregistration.k8s.io/v1
kind: APIService
metadata:
  name: v1.csi.nilfs.io
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: api
    app.kubernetes.io/instance: "nilfs-csi"
spec:
  group: csi.nilfs.io
  version: v1
  groupPriorityMinimum: 100
  versionPriority: 100
  service: {name: nilfs-csi-api, namespace: "nilfs-csi", port: 443}

---
# Source: nilfs-csi/templates/driver.yaml
apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.nilfs.io
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: driver
    app.kubernetes.io/instance: "nilfs-csi"
  annotations:
    # Where release-node finds out which volumes have moved.
    csi.nilfs.io/namespace: "nilfs-csi"
spec:
  attachRequired: false
  # Only so does the kubelet say that a volume is inline.
  podInfoOnMount: true
  storageCapacity: true
  fsGroupPolicy: File
  seLinuxMount: false
  # This cannot change later, so node.maxInlineSize is what switches inline volumes off.
  volumeLifecycleModes: [Persistent, Ephemeral]

---
# Source: nilfs-csi/templates/driver.yaml
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshotClass
metadata:
  name: "nilfs"
  labels:
    app.kubernetes.io/name: nilfs-csi
    app.kubernetes.io/component: driver
    app.kubernetes.io/instance: "nilfs-csi"
  annotations:
    snapshot.storage.kubernetes.io/is-default-class: "true"
driver: csi.nilfs.io
deletionPolicy: Delete
