groups:
  - name: nilfs-csi
    rules:
      - alert: NilfsVolumeFull
        expr: nilfs_volume_full == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Claim {{ $labels.namespace }}/{{ $labels.claim }} is full."
          description: Grow the claim, or delete files or snapshots.
      - alert: NilfsVolumeDamaged
        expr: nilfs_volume_damaged_segments > 0
        labels: {severity: critical}
        annotations:
          summary: "Claim {{ $labels.namespace }}/{{ $labels.claim }} has damaged segments."
          description: Copy its data elsewhere, and check the node's disk.
      - alert: NilfsVolumeBroken
        expr: nilfs_volume_trouble{reason=~"TurnedReadOnly|FUSEServerDied|ImageMissing"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Claim {{ $labels.namespace }}/{{ $labels.claim }} does not work: {{ $labels.reason }}."
          description: The claim's Events say what to do.
      - alert: NilfsArchiveBehind
        expr: nilfs_volume_trouble{reason="ArchiveBehind"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The archive of claim {{ $labels.namespace }}/{{ $labels.claim }} is behind."
          description: Losing the node now would lose recent work. kubectl nilfs status gives the lag and its cause.
      - alert: NilfsStandbyBehind
        expr: nilfs_volume_trouble{reason="StandbyBehind"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The standby of claim {{ $labels.namespace }}/{{ $labels.claim }} is behind."
          description: A failover now would lose recent work. kubectl nilfs status gives the lag and its cause.
      - alert: NilfsPoolNearlyFull
        expr: nilfs_pool_free_bytes < nilfs_pool_size_bytes / 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The pool {{ with $labels.pool }}{{ . }} {{ end }}on {{ $labels.node }} is nearly full."
          description: Thin volumes stop taking writes when it fills up. Delete volumes, or enlarge the disk.
      - alert: NilfsPoolMissing
        expr: nilfs_pool_missing == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The pool {{ with $labels.pool }}{{ . }} {{ end }}on {{ $labels.node }} had volumes, and is not there."
          description: Its claims cannot be mounted. Mount its disk; the Node's Event PoolMissing says more.
      - alert: NilfsSnapshotsFillVolume
        expr: >-
          nilfs_volume_snapshot_bytes > 0
          and nilfs_volume_snapshot_bytes > nilfs_volume_free_bytes + nilfs_volume_history_bytes
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Snapshots hold more of claim {{ $labels.namespace }}/{{ $labels.claim }} than is left for writes."
          description: Delete old VolumeSnapshots, or grow the claim.
      - alert: NilfsHistoryCutShort
        expr: increase(nilfs_volume_history_cuts_total[1h]) > 0
        labels: {severity: info}
        annotations:
          summary: "Claim {{ $labels.namespace }}/{{ $labels.claim }} keeps less history than its class asks for."
          description: Grow the claim, or use a class with a larger historyReserve.
      - alert: NilfsCleanerStalled
        expr: time() - nilfs_cleaner_last_check_timestamp_seconds > 600
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The cleaner has not looked at claim {{ $labels.namespace }}/{{ $labels.claim }} for ten minutes."
          description: The volume will fill up. Read the log of the cleaner container on its node.
      - alert: NilfsCleanerFailing
        expr: increase(nilfs_cleaner_errors_total[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Cleaning claim {{ $labels.namespace }}/{{ $labels.claim }} keeps failing."
          description: Read the log of the cleaner container on its node.
      - alert: NilfsCallsFailing
        expr: sum by (node, method) (rate(nilfs_csi_call_duration_seconds_count{code=~"Internal|Unknown|Unavailable|DataLoss"}[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.method }} keeps failing on {{ $labels.node }}."
          description: Read the Events of pending claims and pods, and the driver's log.
      - alert: NilfsDriverDown
        expr: up{job="nilfs-csi"} == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Container {{ $labels.container }} of pod {{ $labels.pod }} does not answer."
          description: Without its cleaner, a node's volumes fill up.
