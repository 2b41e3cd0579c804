# Alert rules for pools mounted with -o metrics=ADDRESS. List this file under rule_files.
groups:
  - name: cmfs
    rules:
      - alert: CmfsPoolDegraded
        expr: cmfs_health{state="degraded"} == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Pool {{ $labels.pool }} is degraded; cmfs status names the cause and the remedy."

      - alert: CmfsPoolFailed
        expr: cmfs_health{state="failed"} == 1
        labels:
          severity: critical
        annotations:
          summary: "Pool {{ $labels.pool }} has too few disks left to store anything."

      - alert: CmfsDiskKeepsFailing
        expr: cmfs_disk_keeps_failing == 1
        labels:
          severity: warning
        annotations:
          summary: "Disk {{ $labels.disk }} of pool {{ $labels.pool }} keeps failing; plan to replace it."

      - alert: CmfsLateReads
        expr: rate(cmfs_late_reads_total[5m]) / rate(cmfs_stream_reads_total[5m]) > 0.01
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "Over 1% of the reads for streams on pool {{ $labels.pool }} are late."

      - alert: CmfsLoadHigh
        expr: cmfs_load_ratio >= 0.70
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Streams have reserved 70% or more of pool {{ $labels.pool }}."

      - alert: CmfsLoadFull
        expr: cmfs_load_ratio >= 0.95
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Streams have reserved 95% or more of pool {{ $labels.pool }}; new ones are being refused."
