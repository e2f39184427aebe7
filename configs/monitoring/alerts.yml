# Example alerts for Prometheus. They assume one scrape job for each cluster, whose
# name starts with "mrpd". A node's status page gives the cause in words.
#
# A node that is down has no series, so a rule about an outage must not wait for one to
# say 0. It starts from what should be there, and takes away what is known to work.
groups:
  - name: mrpd
    rules:
      # A node that is not ready and knows of no peers has not joined its cluster.
      - alert: MrpdClusterDown
        expr: |
          group by (job) (last_over_time(up{job=~"mrpd.*"}[1d]))
          unless on (job) (up == 1 unless on (job, instance) (mrpd_ready == 0 unless on (job, instance) mrpd_peer_up))
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No node of {{ $labels.job }} is running and has joined its cluster.

      # Any node that has joined names all the rings. If none does, those stand in that were
      # seen within the hour on a node that is not ready now.
      - alert: MrpdRingUnavailable
        expr: |
          (
            group by (job, ring) (mrpd_ring_info)
            or group by (job, ring) (mrpd_ring_available)
            or group by (job, ring) (last_over_time(mrpd_ring_available[1h]) unless on (job, instance) mrpd_ready == 1)
              unless on (job) mrpd_ring_info
          )
          unless on (job, ring) mrpd_ring_available == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: Ring {{ $labels.ring }} cannot decide. Bring back a majority of its acceptors.

      - alert: MrpdPartitionUnavailable
        expr: |
          (
            group by (job, service, partition) (mrpd_partition_info)
            or group by (job, service, partition) (mrpd_replica_blocked)
            or group by (job, service, partition) (last_over_time(mrpd_replica_blocked[1h]) unless on (job, instance) mrpd_ready == 1)
              unless on (job) mrpd_partition_info
          )
          unless on (job, service, partition) mrpd_replica_state{state="serving"} > ignoring (state) mrpd_replica_blocked
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No replica of {{ $labels.service }} partition {{ $labels.partition }} serves.

      - alert: MrpdReplicaAlarm
        expr: mrpd_replica_alarms > 0 or mrpd_replica_state{state="stopped"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.service }} partition {{ $labels.partition }} on {{ $labels.instance }} needs an operator. See mrpd status."

      - alert: MrpdDiskFull
        expr: mrpd_disk_full == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses writes for lack of room."

      # These carry a ring's last word across an outage of any length, or one of up to a
      # week of Prometheus itself. Nodes of the first release give only mrpd_ring_lossy.
      - record: job:mrpd_ring_history:last
        expr: max by (job, ring) (mrpd_ring_history) or last_over_time(job:mrpd_ring_history:last[1w])
      - record: job:mrpd_ring_lossy:last
        expr: max by (job, ring) (mrpd_ring_lossy) or last_over_time(job:mrpd_ring_lossy:last[1w])

      # It fires for an hour after each loss.
      - alert: MrpdMessagesMayBeLost
        expr: |
          job:mrpd_ring_history:last > min_over_time(job:mrpd_ring_history:last[1h])
          or job:mrpd_ring_history:last > last_over_time(job:mrpd_ring_history:last[1w] offset 1h)
          or job:mrpd_ring_lossy:last > min_over_time(job:mrpd_ring_lossy:last[1h])
          or job:mrpd_ring_lossy:last > last_over_time(job:mrpd_ring_lossy:last[1w] offset 1h)
        labels: {severity: critical}
        annotations:
          summary: Ring {{ $labels.ring }} has gone on after a majority of its acceptors may have forgotten.

      # A node whose certificate has expired cannot be scraped, so its last word counts.
      - alert: MrpdCertificateExpiring
        expr: |
          min by (job, kind, name) (
            mrpd_certificate_expiry_timestamp_seconds and mrpd_certificate_due == 1
            or last_over_time(mrpd_certificate_expiry_timestamp_seconds{kind=~"own|ca"}[1d]) and last_over_time(mrpd_certificate_due[1d]) == 1
              unless on (job, instance) up == 1
          ) - time() < 3 * 86400
        labels: {severity: critical}
        annotations:
          summary: The certificate {{ $labels.name }} ({{ $labels.kind }}) has expired, or will within three days.

      - alert: MrpdCertificateDue
        expr: max by (job, kind, name) (mrpd_certificate_due) == 1
        labels: {severity: warning}
        annotations:
          summary: The certificate {{ $labels.name }} ({{ $labels.kind }}) is due for renewal. See mrpd status.

      - alert: MrpdNodeDown
        expr: up{job=~"mrpd.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      # Each restart makes the other rules start counting again.
      - alert: MrpdNodeRestarting
        expr: changes(mrpd_process_start_time_seconds[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting."

      - alert: MrpdPeerOutOfReach
        expr: min by (job, peer) (mrpd_peer_up) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Some node cannot reach node {{ $labels.peer }}.

      - alert: MrpdNodeNotReady
        expr: mrpd_ready == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not ready. Its /readyz says why."

      - alert: MrpdDiskStalled
        expr: max by (job, instance) (mrpd_ring_stalled) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The disk of {{ $labels.instance }} is not keeping up, and its rings pass it by.

      - alert: MrpdCoordinatorFlapping
        expr: max by (job, ring) (increase(mrpd_ring_coordinator_changes_total[15m])) > 10
        labels: {severity: warning}
        annotations:
          summary: Ring {{ $labels.ring }} keeps changing its coordinator.

      - alert: MrpdSlowDecisions
        expr: histogram_quantile(0.99, sum by (job, ring, le) (rate(mrpd_ring_decide_duration_seconds_bucket[5m]))) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Ring {{ $labels.ring }} takes over half a second for one batch in a hundred.

      - alert: MrpdMemberLagging
        expr: mrpd_ring_lag_instances > 10000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is far behind in ring {{ $labels.ring }}."

      - alert: MrpdSubscriberBehind
        expr: max by (job, ring, subscriber) (mrpd_subscriber_backlog_age_seconds) > 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Subscriber {{ $labels.subscriber }} is over an hour behind in ring {{ $labels.ring }}.

      - alert: MrpdSubscriberNearRetention
        expr: max by (job, ring, subscriber) (mrpd_subscriber_retention_used_ratio) >= 0.75
        labels: {severity: warning}
        annotations:
          summary: Ring {{ $labels.ring }} is about to drop messages that subscriber {{ $labels.subscriber }} has not read.

      - alert: MrpdSubscriberLostMessages
        expr: max by (job, ring, subscriber) (mrpd_subscriber_lost) == 1
        labels: {severity: critical}
        annotations:
          summary: Ring {{ $labels.ring }} has dropped messages that subscriber {{ $labels.subscriber }} had not read.

      # An idle replica takes no checkpoints, so age alone means nothing.
      - alert: MrpdCheckpointOverdue
        expr: mrpd_replica_checkpoint_pending == 1 unless mrpd_replica_checkpoint_age_seconds < 900
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} partition {{ $labels.partition }} on {{ $labels.instance }} takes no checkpoints, which holds up trimming."
