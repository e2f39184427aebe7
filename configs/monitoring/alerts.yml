# Example alerts for Prometheus. They assume one scrape job for each cluster, whose
# name starts with "mrpd". A node's status page gives the cause in words.
groups:
  - name: mrpd
    rules:
      - alert: MrpdRingUnavailable
        expr: max by (job, ring) (mrpd_ring_available) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: Ring {{ $labels.ring }} cannot decide. Bring back a majority of its acceptors.

      - alert: MrpdPartitionUnavailable
        expr: max by (job, service, partition) (mrpd_replica_state{state="serving"} > ignoring (state) mrpd_replica_blocked or mrpd_replica_blocked * 0) == 0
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

      - alert: MrpdMessagesMayBeLost
        expr: max by (job, ring) (mrpd_ring_lossy) > max by (job, ring) (min_over_time(mrpd_ring_lossy[1h]))
        labels: {severity: critical}
        annotations:
          summary: Ring {{ $labels.ring }} has gone on after a majority of its acceptors may have forgotten.

      - alert: MrpdNodeDown
        expr: up{job=~"mrpd.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer."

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

      # An idle replica takes no checkpoints, so age alone means nothing.
      - alert: MrpdCheckpointOverdue
        expr: mrpd_replica_checkpoint_pending == 1 unless mrpd_replica_checkpoint_age_seconds < 900
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} partition {{ $labels.partition }} on {{ $labels.instance }} takes no checkpoints, which holds up trimming."
