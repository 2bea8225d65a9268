# A snapshot of the claim of app.yaml.
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshot
metadata:
  name: first
spec:
  volumeSnapshotClassName: nilfs
  source: {persistentVolumeClaimName: data}
