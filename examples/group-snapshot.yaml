# A VolumeSnapshot of each claim of group-app.yaml, all of one instant.
# It needs the chart's groupSnapshots.enabled.
apiVersion: groupsnapshot.storage.k8s.io/v1
kind: VolumeGroupSnapshot
metadata:
  name: database
spec:
  source:
    selector:
      matchLabels: {app: database}
