# For `promtool test rules`: the alerts that join several series.
rule_files: [../../../configs/monitoring/alerts.yml]
tests:
  - interval: 1m
    input_series:
      # Partition 0 has one replica left. Of partition 1, one waits and one recovers.
      - {series: 'mrpd_replica_state{instance="a", partition="0", state="serving"}', values: 1x30}
      - {series: 'mrpd_replica_blocked{instance="a", partition="0"}', values: 0x30}
      - {series: 'mrpd_replica_state{instance="b", partition="0", state="serving"}', values: 1x30}
      - {series: 'mrpd_replica_blocked{instance="b", partition="0"}', values: 1x30}
      - {series: 'mrpd_replica_state{instance="a", partition="1", state="serving"}', values: 1x30}
      - {series: 'mrpd_replica_blocked{instance="a", partition="1"}', values: 1x30}
      - {series: 'mrpd_replica_state{instance="b", partition="1", state="serving"}', values: 0x30}
      - {series: 'mrpd_replica_blocked{instance="b", partition="1"}', values: 0x30}
      # Idle, busy, stuck, and one that never had a checkpoint.
      - {series: 'mrpd_replica_checkpoint_pending{instance="idle"}', values: 0x30}
      - {series: 'mrpd_replica_checkpoint_age_seconds{instance="idle"}', values: 5000+60x30}
      - {series: 'mrpd_replica_checkpoint_pending{instance="busy"}', values: 1x30}
      - {series: 'mrpd_replica_checkpoint_age_seconds{instance="busy"}', values: 20x30}
      - {series: 'mrpd_replica_checkpoint_pending{instance="stuck"}', values: 1x30}
      - {series: 'mrpd_replica_checkpoint_age_seconds{instance="stuck"}', values: 900+60x30}
      - {series: 'mrpd_replica_checkpoint_pending{instance="never"}', values: 1x30}
      # Only one node is cut off from ring 1. Ring 1 lost messages long ago, and ring 2 just now.
      - {series: 'mrpd_ring_available{instance="a", ring="1"}', values: 0x30}
      - {series: 'mrpd_ring_available{instance="b", ring="1"}', values: 1x30}
      - {series: 'mrpd_ring_available{instance="a", ring="2"}', values: 0x30}
      - {series: 'mrpd_ring_lossy{ring="1"}', values: 1x30}
      - {series: 'mrpd_ring_lossy{ring="2"}', values: 0x10 1x20}
    promql_expr_test:
      - expr: count by (alertname, instance, partition, ring) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="MrpdPartitionUnavailable", partition="1"}', value: 1}
          - {labels: '{alertname="MrpdCheckpointOverdue", instance="stuck"}', value: 1}
          - {labels: '{alertname="MrpdCheckpointOverdue", instance="never"}', value: 1}
          - {labels: '{alertname="MrpdRingUnavailable", ring="2"}', value: 1}
          - {labels: '{alertname="MrpdMessagesMayBeLost", ring="2"}', value: 1}
