# What the test cluster needs: its kubelets' directory, and patience.
kubeletDir: /var/lib/k0s/kubelet/
snapshotController:
  enabled: true
groupSnapshots:
  enabled: true
node:
  maxUnavailable: 2
  pullRate: 512Ki # slow enough to interrupt
sidecars:
  timeout: 1m
  retryIntervalMax: 4s
  snapshotResync: 15s
  leaderElection: {leaseDuration: 30s, renewDeadline: 25s, retryPeriod: 4s}
probes: {periodSeconds: 10, timeoutSeconds: 30, failureThreshold: 20}
