# For `promtool test rules`: each pool stands on one side of one mark.
rule_files:
  - ../../packaging/examples/prometheus-alerts.yml

tests:
  - interval: 1m
    input_series:
      - {series: 'cmfs_health{pool="calm",state="healthy"}', values: 1+0x20}
      - {series: 'cmfs_health{pool="calm",state="degraded"}', values: 0+0x20}
      - {series: 'cmfs_load_ratio{pool="calm"}', values: 0.69+0x20}
      - {series: 'cmfs_stream_reads_total{pool="calm"}', values: 0+1000x20}
      - {series: 'cmfs_late_reads_total{pool="calm"}', values: 0+5x20}
      - {series: 'cmfs_health{pool="hurt",state="degraded"}', values: 1+0x20}
      - {series: 'cmfs_health{pool="dead",state="failed"}', values: 1+0x20}
      - {series: 'cmfs_disk_keeps_failing{pool="calm",disk="0"}', values: 0+0x20}
      - {series: 'cmfs_disk_keeps_failing{pool="worn",disk="0"}', values: 1+0x20}
      - {series: 'cmfs_stream_reads_total{pool="late"}', values: 0+1000x20}
      - {series: 'cmfs_late_reads_total{pool="late"}', values: 0+20x20}
      - {series: 'cmfs_load_ratio{pool="busy"}', values: 0.94+0x20}
      - {series: 'cmfs_load_ratio{pool="full"}', values: 0.95+0x20}
    promql_expr_test:
      - expr: sum by (alertname, pool) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="CmfsPoolDegraded",pool="hurt"}', value: 1}
          - {labels: '{alertname="CmfsPoolFailed",pool="dead"}', value: 1}
          - {labels: '{alertname="CmfsDiskKeepsFailing",pool="worn"}', value: 1}
          - {labels: '{alertname="CmfsLateReads",pool="late"}', value: 1}
          - {labels: '{alertname="CmfsLoadHigh",pool="busy"}', value: 1}
          - {labels: '{alertname="CmfsLoadHigh",pool="full"}', value: 1}
          - {labels: '{alertname="CmfsLoadFull",pool="full"}', value: 1}
