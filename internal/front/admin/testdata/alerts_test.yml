# For `promtool test rules`: every alert fires, and only when it should.
rule_files: [../../../../configs/monitoring/alerts.yml]
tests:
  - name: alerts that join several series
    interval: 1m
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

  - name: alerts on one series, each beside a node that is well
    interval: 1m
    input_series:
      - {series: 'up{job="mrpd", instance="well"}', values: 1x30}
      - {series: 'up{job="mrpd", instance="down"}', values: 0x30}
      - {series: 'up{job="another", instance="not ours"}', values: 0x30}
      - {series: 'mrpd_ready{instance="well"}', values: 1x30}
      - {series: 'mrpd_ready{instance="ill"}', values: 0x30}
      - {series: 'mrpd_peer_up{instance="well", peer="1"}', values: 1x30}
      - {series: 'mrpd_peer_up{instance="well", peer="2"}', values: 1x30}
      - {series: 'mrpd_peer_up{instance="ill", peer="2"}', values: 0x30}
      - {series: 'mrpd_disk_full{instance="well"}', values: 0x30}
      - {series: 'mrpd_disk_full{instance="ill"}', values: 1x30}
      - {series: 'mrpd_ring_stalled{instance="well"}', values: 0x30}
      - {series: 'mrpd_ring_stalled{instance="ill"}', values: 1x30}
      - {series: 'mrpd_ring_lag_instances{instance="well"}', values: 50x30}
      - {series: 'mrpd_ring_lag_instances{instance="ill"}', values: 20000x30}
      - {series: 'mrpd_replica_alarms{instance="well"}', values: 0x30}
      - {series: 'mrpd_replica_alarms{instance="ill"}', values: 1x30}
      - {series: 'mrpd_replica_state{instance="well", state="stopped"}', values: 0x30}
      - {series: 'mrpd_replica_state{instance="stopped", state="stopped"}', values: 1x30}
      - {series: 'mrpd_process_start_time_seconds{instance="well"}', values: 1x15 2x15}
      - {series: 'mrpd_process_start_time_seconds{instance="ill"}', values: 1x10 2 stale 3 stale 4 stale 5 stale 6 stale}
      - {series: 'mrpd_ring_coordinator_changes_total{ring="1"}', values: 1x15 2x15}
      - {series: 'mrpd_ring_coordinator_changes_total{ring="2"}', values: 1+1x30}
      - {series: 'mrpd_ring_decide_duration_seconds_bucket{ring="1", le="0.1"}', values: 0+100x30}
      - {series: 'mrpd_ring_decide_duration_seconds_bucket{ring="1", le="1"}', values: 0+100x30}
      - {series: 'mrpd_ring_decide_duration_seconds_bucket{ring="1", le="+Inf"}', values: 0+100x30}
      - {series: 'mrpd_ring_decide_duration_seconds_bucket{ring="2", le="0.1"}', values: 0+90x30}
      - {series: 'mrpd_ring_decide_duration_seconds_bucket{ring="2", le="1"}', values: 0+100x30}
      - {series: 'mrpd_ring_decide_duration_seconds_bucket{ring="2", le="+Inf"}', values: 0+100x30}
    promql_expr_test:
      - expr: count by (alertname, instance, peer, ring) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="MrpdNodeDown", instance="down"}', value: 1}
          - {labels: '{alertname="MrpdNodeNotReady", instance="ill"}', value: 1}
          - {labels: '{alertname="MrpdNodeRestarting", instance="ill"}', value: 1}
          - {labels: '{alertname="MrpdPeerOutOfReach", peer="2"}', value: 1}
          - {labels: '{alertname="MrpdDiskFull", instance="ill"}', value: 1}
          - {labels: '{alertname="MrpdDiskStalled", instance="ill"}', value: 1}
          - {labels: '{alertname="MrpdMemberLagging", instance="ill"}', value: 1}
          - {labels: '{alertname="MrpdReplicaAlarm", instance="ill"}', value: 1}
          - {labels: '{alertname="MrpdReplicaAlarm", instance="stopped"}', value: 1}
          - {labels: '{alertname="MrpdCoordinatorFlapping", ring="2"}', value: 1}
          - {labels: '{alertname="MrpdSlowDecisions", ring="2"}', value: 1}

  - name: every node is down, has left service discovery, or has come back and cannot join
    interval: 1m
    input_series:
      - {series: 'up{job="mrpd-down", instance="a"}', values: 1x9 0x200}
      - {series: 'mrpd_ready{job="mrpd-down", instance="a"}', values: 1x9 stale}
      - {series: 'mrpd_ring_info{job="mrpd-down", instance="a", ring="1"}', values: 1x9 stale}
      - {series: 'mrpd_ring_available{job="mrpd-down", instance="a", ring="1"}', values: 1x9 stale}
      - {series: 'mrpd_replica_blocked{job="mrpd-down", instance="a", partition="0"}', values: 0x9 stale}
      - {series: 'mrpd_replica_state{job="mrpd-down", instance="a", partition="0", state="serving"}', values: 1x9 stale}
      - {series: 'up{job="mrpd-gone", instance="a"}', values: 1x9 stale}
      - {series: 'up{job="mrpd-unjoined", instance="a"}', values: 1x200}
      - {series: 'mrpd_ready{job="mrpd-unjoined", instance="a"}', values: 1x9 0x200}
      - {series: 'mrpd_peer_up{job="mrpd-unjoined", instance="a", peer="1"}', values: 1x9 stale}
      - {series: 'up{job="mrpd-catching-up", instance="a"}', values: 1x200}
      - {series: 'mrpd_ready{job="mrpd-catching-up", instance="a"}', values: 0x200}
      - {series: 'mrpd_peer_up{job="mrpd-catching-up", instance="a", peer="1"}', values: 1x200}
    promql_expr_test:
      - expr: &critical count by (alertname, job, ring, partition) (ALERTS{alertstate="firing", severity="critical"})
        eval_time: 9m
      - expr: *critical
        eval_time: 12m
        exp_samples:
          - {labels: '{alertname="MrpdRingUnavailable", job="mrpd-down", ring="1"}', value: 1}
          - {labels: '{alertname="MrpdPartitionUnavailable", job="mrpd-down", partition="0"}', value: 1}
          - &down {labels: '{alertname="MrpdClusterDown", job="mrpd-down"}', value: 1}
          - &gone {labels: '{alertname="MrpdClusterDown", job="mrpd-gone"}', value: 1}
          - &unjoined {labels: '{alertname="MrpdClusterDown", job="mrpd-unjoined"}', value: 1}
      - expr: *critical
        eval_time: 3h
        exp_samples: [*down, *gone, *unjoined]

  - name: the nodes of ring 1 and partition 0 are down, and ring 2 is retired with its node
    interval: 1m
    input_series:
      - {series: 'up{job="mrpd", instance="other"}', values: 1x200}
      - {series: 'mrpd_ring_info{job="mrpd", instance="other", ring="1"}', values: 1x200}
      - {series: 'mrpd_ring_info{job="mrpd", instance="other", ring="2"}', values: 1x9 stale}
      - {series: 'mrpd_partition_info{job="mrpd", instance="other", partition="0"}', values: 1x200}
      - {series: 'mrpd_ring_available{job="mrpd", instance="a", ring="1"}', values: 1x9 stale}
      - {series: 'mrpd_ring_available{job="mrpd", instance="b", ring="2"}', values: 1x9 stale}
      - {series: 'mrpd_replica_blocked{job="mrpd", instance="a", partition="0"}', values: 0x9 stale}
      - {series: 'mrpd_replica_state{job="mrpd", instance="a", partition="0", state="serving"}', values: 1x9 stale}
    promql_expr_test:
      - {expr: *critical, eval_time: 9m}
      - expr: *critical
        eval_time: 12m
        exp_samples: &outages
          - {labels: '{alertname="MrpdRingUnavailable", job="mrpd", ring="1"}', value: 1}
          - {labels: '{alertname="MrpdPartitionUnavailable", job="mrpd", partition="0"}', value: 1}
      - {expr: *critical, eval_time: 3h, exp_samples: *outages}

  - name: losses
    interval: 1m
    input_series:
      # These return after 70 minutes: lossy, lossy under the first release, and as lossy as before.
      - {series: 'mrpd_ring_history{ring="late"}', values: 0x99 stale _x69 5x200}
      - {series: 'mrpd_ring_lossy{ring="late and old"}', values: 0x99 stale _x69 1x200}
      - {series: 'mrpd_ring_history{ring="unchanged"}', values: 5x99 stale _x69 5x200}
      # This one loses twice, and the second time only a new node is there to tell.
      - {series: 'mrpd_ring_history{ring="twice", instance="a"}', values: 0x9 5x159 stale}
      - {series: 'mrpd_ring_history{ring="twice", instance="b"}', values: _x170 9x200}
      # This one lost long ago, and its nodes are upgraded.
      - {series: 'mrpd_ring_lossy{ring="upgraded"}', values: 1x370}
      - {series: 'mrpd_ring_history{ring="upgraded"}', values: _x170 5x200}
    promql_expr_test:
      - expr: *critical
        eval_time: 11m
        exp_samples:
          - &twice {labels: '{alertname="MrpdMessagesMayBeLost", ring="twice"}', value: 1}
      - {expr: *critical, eval_time: 160m}
      - expr: *critical
        eval_time: 171m
        exp_samples: &losses
          - *twice
          - {labels: '{alertname="MrpdMessagesMayBeLost", ring="late"}', value: 1}
          - {labels: '{alertname="MrpdMessagesMayBeLost", ring="late and old"}', value: 1}
      - {expr: *critical, eval_time: 225m, exp_samples: *losses}
      - {expr: *critical, eval_time: 240m}

  - name: certificates
    interval: 1m
    input_series:
      - {series: 'up{instance="a"}', values: 1x200}
      - {series: 'mrpd_certificate_due{instance="a", kind="ca", name="due"}', values: 1x200}
      - {series: 'mrpd_certificate_expiry_timestamp_seconds{instance="a", kind="ca", name="due"}', values: 2000000x200}
      - {series: 'mrpd_certificate_due{instance="a", kind="own", name="short-lived"}', values: 0x200}
      - {series: 'mrpd_certificate_expiry_timestamp_seconds{instance="a", kind="own", name="short-lived"}', values: 86400x200}
      - {series: 'mrpd_certificate_due{instance="a", kind="ca", name="withdrawn"}', values: 1x9 stale}
      - {series: 'mrpd_certificate_expiry_timestamp_seconds{instance="a", kind="ca", name="withdrawn"}', values: 600x9 stale}
      - {series: 'up{instance="b"}', values: 1x9 0x200}
      - {series: 'mrpd_certificate_due{instance="b", kind="own", name="expired"}', values: 1x9 stale}
      - {series: 'mrpd_certificate_expiry_timestamp_seconds{instance="b", kind="own", name="expired"}', values: 600x9 stale}
    promql_expr_test:
      - expr: &certificates count by (alertname, name) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - &due {labels: '{alertname="MrpdCertificateDue", name="due"}', value: 1}
          - {labels: '{alertname="MrpdCertificateDue", name="withdrawn"}', value: 1}
          - {labels: '{alertname="MrpdCertificateDue", name="expired"}', value: 1}
          - {labels: '{alertname="MrpdCertificateExpiring", name="withdrawn"}', value: 1}
          - &expired {labels: '{alertname="MrpdCertificateExpiring", name="expired"}', value: 1}
      - {expr: *certificates, eval_time: 3h, exp_samples: [*due, *expired]}

  - name: subscribers
    interval: 1m
    input_series:
      - {series: 'up{instance="a"}', values: 1x200}
      - {series: 'mrpd_subscriber_backlog_age_seconds{instance="a", ring="1", subscriber="current"}', values: 2x200}
      - {series: 'mrpd_subscriber_retention_used_ratio{instance="a", ring="1", subscriber="current"}', values: 0x200}
      - {series: 'mrpd_subscriber_lost{instance="a", ring="1", subscriber="current"}', values: 0x200}
      - {series: 'mrpd_subscriber_backlog_age_seconds{instance="a", ring="1", subscriber="stopped"}', values: 0+60x149 0x50}
      - {series: 'mrpd_subscriber_retention_used_ratio{instance="a", ring="1", subscriber="stopped"}', values: 0+0.01x99 1x49 0x50}
      - {series: 'mrpd_subscriber_lost{instance="a", ring="1", subscriber="stopped"}', values: 0x99 1x49 0x50}
    promql_expr_test:
      - {expr: &subscribers 'count by (alertname, subscriber) (ALERTS{alertstate="firing"})', eval_time: 60m}
      - expr: *subscribers
        eval_time: 70m
        exp_samples: [&behind {labels: '{alertname="MrpdSubscriberBehind", subscriber="stopped"}', value: 1}]
      - expr: *subscribers
        eval_time: 80m
        exp_samples: [*behind, &near {labels: '{alertname="MrpdSubscriberNearRetention", subscriber="stopped"}', value: 1}]
      - expr: *subscribers
        eval_time: 101m
        exp_samples: [*behind, *near, {labels: '{alertname="MrpdSubscriberLostMessages", subscriber="stopped"}', value: 1}]
      - {expr: *subscribers, eval_time: 155m}
