image:
  # Where you pushed the image that you built from the Dockerfile.
  repository: localhost/nilfs-csi
  # Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The kubelet's --root-dir, on every node.
# k0s: /var/lib/k0s/kubelet. MicroK8s: /var/snap/microk8s/common/var/lib/kubelet.
kubeletDir: /var/lib/kubelet

# Where each node keeps its volumes. Changing it hides the volumes that exist.
poolDir: /var/lib/nilfs-csi

# Further disks, by the names that the parameter pool takes. A node has the pool once you have
# mounted a disk at its path there, and made the directory nilfs-csi on that disk. See docs/pool.md.
pools: {}
#  fast:
#    path: /mnt/nvme

# GKE admits pods of the system priority classes only under a ResourceQuota for them.
priorityClassQuota:
  enabled: false

# Grants the pods their security context constraints, and leaves user IDs to OpenShift.
openshift:
  enabled: false

# Has the kubelet label each volume for its pod with the mount option context=.
# Nodes that enforce SELinux need it. openshift.enabled implies it.
seLinuxMount: false

# 4 also logs the calls that change nothing.
logLevel: 0

storageClass:
  enabled: true
  name: nilfs
  default: false
  reclaimPolicy: Delete
  volumeBindingMode: WaitForFirstConsumer
  # See docs/parameters.md. Kubernetes lets nobody change a class's parameters.
  parameters: {}
  mountOptions: []

# The stores of archives, by the names that the parameter archive takes. See docs/archive.md.
archives: {}
#  main:
#    url: s3://BUCKET/PREFIX
#    # In the chart's namespace. Its entry key has what `nilfs-csi archive keygen` prints:
#    # keep a copy outside the cluster, since no archive can be read without it.
#    # Unless there is a workload identity, it also has AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
#    secret: nilfs-archive
#    # Optional. ca is in PEM, and takes the place of the public authorities.
#    endpoint: https://s3.example.com
#    region: eu-central-1
#    ca: ""
#  shelf:
#    url: file:///shelf
#    secret: nilfs-archive
#    # The controller and every node plugin mount this at that path, and cannot start without it.
#    # The directory needs the controller's group: chgrp 65532 DIR; chmod 2770 DIR
#    volume: {nfs: {server: nas.example.com, path: /archives}}

# For a backup tool's read-only restores, which need no room. It binds at once,
# so that the scheduler does not look for any. See docs/backup-tools.md.
backupClass:
  enabled: true
  name: nilfs-backup

volumeSnapshotClass:
  enabled: true
  name: nilfs
  # Each driver has its own default, so this takes nothing from the others.
  default: true
  deletionPolicy: Delete

# Lets whoever may edit a namespace manage its snapshots, and whoever may view it list them.
snapshotRoles:
  enabled: true

# Needs the VolumeGroupSnapshot API, and a snapshot controller that serves it.
# With snapshotController.enabled, the chart brings both.
groupSnapshots:
  enabled: false
  # The VolumeGroupSnapshotClass.
  className: nilfs
  default: true
  deletionPolicy: Delete

# Changed-block tracking for backup tools. See docs/block.md for what it needs.
snapshotMetadata:
  enabled: false
  # A kubernetes.io/tls Secret for nilfs-csi-snapshot-metadata.NAMESPACE.svc,
  # and in PEM the authority that signed it.
  tlsSecret: ""
  caCert: ""

controller:
  replicas: 2
  # For an API server that cannot reach pods' addresses. Each replica then needs a node of its own.
  hostNetwork: false
  priorityClassName: system-cluster-critical
  nodeSelector: {}
  tolerations:
    - {key: CriticalAddonsOnly, operator: Exists}
    - {key: node-role.kubernetes.io/control-plane, operator: Exists, effect: NoSchedule}
    # Deleting volumes is how a cluster that is short of disk recovers.
    - {key: node.kubernetes.io/disk-pressure, operator: Exists, effect: NoSchedule}
    # Both replicas can end up on one node. If that dies, they leave it after a
    # minute, not the usual five, during which no volume could be made anywhere.
    - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 60}
    - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 60}
  podAnnotations: {}
  # For a workload identity that may use the archives' buckets.
  serviceAccountAnnotations: {}
  resources:
    requests: {cpu: 10m, memory: 32Mi}
    limits: {memory: 256Mi}

# The aggregated API behind `kubectl nilfs`. The API server must be able to reach
# this port of the controller's pods, or no namespace can finish being deleted.
pluginAPI:
  enabled: true
  port: 9443

# Moves, drains, standbys and failovers. For these the controller may watch, patch and
# delete pods in every namespace. Never switch it off once a volume has moved.
moves:
  enabled: true

# Snapshot schedules on classes and claims. For these the controller may create and
# delete VolumeSnapshots in every namespace. It deletes only those that it has made.
schedules:
  enabled: true

# The selector, tolerations and priority also hold for the FUSE servers.
node:
  # For volumes whose class does not say: auto, kernel or fuse.
  backend: auto
  # Permits the mount option errors=panic, with which one volume can halt a node.
  allowErrorsPanic: false
  # The largest inline volume, or "0" for none. No quota applies to them.
  maxInlineSize: 1Gi
  # The part of the pool's disk that history may not borrow: a percentage or a size.
  keepFree: 30%
  # Restores and clones from other nodes and archives: how many at a time, and their bytes
  # per second together, or "0" for no limit.
  maxPulls: 2
  pullRate: 200Mi
  # The same limit for what a node sends to archives.
  archiveRate: 200Mi
  priorityClassName: system-node-critical
  nodeSelector: {}
  tolerations:
    - operator: Exists
  podAnnotations: {}
  # How many nodes an upgrade works on at once. A node that is down counts as one.
  maxUnavailable: 25%
  resources:
    requests: {cpu: 10m, memory: 64Mi}

cleaner:
  wearLevelling: false
  # Writers wait for it when a volume is short of room.
  resources:
    requests: {cpu: 100m, memory: 96Mi}

fuse:
  podAnnotations: {}
  # auto keeps the FUSE pods of release 0.1.0 if there may be any. remove ends them, and the mounts that they serve.
  legacyPods: auto
  # All I/O of the node's FUSE volumes goes through this pod, and gets this share of
  # a busy node. Set no memory limit: reaching it kills servers, and their mounts pause.
  resources:
    requests: {cpu: 250m, memory: 256Mi}

# For a cluster that has no VolumeSnapshot API. Uninstalling leaves the CRDs.
snapshotController:
  enabled: false
  replicas: 1

sidecars:
  registry: registry.k8s.io/sig-storage
  images:
    provisioner: csi-provisioner:v6.4.1
    snapshotter: csi-snapshotter:v8.7.1
    resizer: csi-resizer:v2.3.1
    registrar: csi-node-driver-registrar:v2.17.0
    livenessProbe: livenessprobe:v2.19.0
    snapshotMetadata: csi-snapshot-metadata:v1.0.0
    snapshotController: snapshot-controller:v8.7.1
  # For one call to the driver. A restore that takes longer goes on, and the retry joins it.
  timeout: 2m
  # The longest pause before a failed call is tried again.
  retryIntervalMax: 1m
  # The snapshotter misses the deletion of a snapshot that has only just become
  # ready, until it next looks at all of them. This is how often it does.
  snapshotResync: 1m
  # How often the scheduler's view of each pool's free space is renewed.
  capacityPollInterval: 1m
  leaderElection:
    leaseDuration: 15s
    renewDeadline: 10s
    retryPeriod: 5s
  resources:
    requests: {cpu: 10m, memory: 32Mi}

probes:
  periodSeconds: 10
  timeoutSeconds: 5
  failureThreshold: 6

# The first two need the Prometheus operator.
monitoring:
  podMonitor:
    enabled: false
    interval: 30s
    labels: {}
  alerts:
    enabled: false
    labels: {}
  # A ConfigMap, with the labels by which Grafana's sidecar finds it.
  dashboard:
    enabled: false
    labels:
      grafana_dashboard: "1"
