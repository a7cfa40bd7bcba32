# Alerts for one cluster. Scrape /metrics on every node's admin address, under the job name "pilebridge".
groups:
  - name: pilebridge
    rules:
      - alert: PilebridgeSplitBrain
        expr: max(pilebridge_split_brain) == 1
        labels: { severity: critical }
        annotations:
          summary: 'The piles have diverged. Follow docs/operating/runbooks/split-brain.md.'

      - alert: PilebridgeServicePaused
        expr: max by (pile) (pilebridge_pile_wait_seconds) > 5
        labels: { severity: critical }
        annotations:
          summary: 'Requests wait for pile {{ $labels.pile }}. Follow docs/operating/runbooks/failover.md.'

      - alert: PilebridgeNoPrimary
        expr: absent(pilebridge_tablets{state="running"} > 0)
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: 'No node runs a tablet, so nothing is served. Follow docs/operating/runbooks/failover.md.'

      - alert: PilebridgeTabletDamaged
        expr: pilebridge_tablets{state="damaged"} > 0
        labels: { severity: critical }
        annotations:
          summary: 'A tablet on {{ $labels.instance }} misses data. "pilebridge status" names it.'

      - alert: PilebridgeStoreNotSound
        expr: pilebridge_store_state{state!="sound"} == 1
        labels: { severity: critical }
        annotations:
          summary: 'The store of {{ $labels.instance }} is {{ $labels.state }}. Run "pilebridge status", and follow docs/operating/runbooks/restored-host.md.'

      - alert: PilebridgeNodeCloned
        expr: max by (peer) (pilebridge_peer_cloned) == 1
        labels: { severity: critical }
        annotations:
          summary: 'A second process runs as node {{ $labels.peer }}. Stop it, and follow docs/operating/runbooks/restored-host.md.'

      - alert: PilebridgeWitnessRolledBack
        expr: max(pilebridge_witness_rolled_back) == 1
        labels: { severity: critical }
        annotations:
          summary: 'The witness went back in time, so no failover can commit. Run "pilebridge status", and follow docs/operating/runbooks/restored-host.md.'

      - alert: PilebridgeStoreUpkeepStuck
        expr: pilebridge_store_troubles > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'The store of {{ $labels.instance }} cannot do its upkeep. "pilebridge status" says why.'

      - alert: PilebridgeDiskFull
        expr: pilebridge_disk_full == 1
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} refuses writes. Delete objects or add space.'

      - alert: PilebridgePileOutOfSync
        expr: max by (pile) (pilebridge_pile_state{state="DISCONNECTED"}) == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: 'Pile {{ $labels.pile }} gets no writes. Follow docs/operating/runbooks/rejoin.md.'

      - alert: PilebridgeSyncStalled
        expr: pilebridge_sync_stalled == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: 'The rejoin of pile {{ $labels.pile }} is stalled. "pilebridge status" says why.'

      - alert: PilebridgeNodeDown
        expr: up{job="pilebridge"} == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} does not answer.'

      - alert: PilebridgeEtcdDown
        expr: pilebridge_etcd_up == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} cannot reach its etcd, so no pile can change state.'

      - alert: PilebridgeEtcdTakesNoWrites
        expr: min by (quorum) (pilebridge_etcd_takes_writes) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: 'The etcd of {{ $labels.quorum }} takes no writes, so a failover may not commit. "pilebridge status" gives the cause.'

      - alert: PilebridgeWitnessDown
        expr: pilebridge_witness_up == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: 'The witness cannot be reached, so no automatic failover can happen.'

      - alert: PilebridgeAutoFailoverPaused
        expr: max(pilebridge_auto_failover_paused) == 1
        for: 4h
        labels: { severity: warning }
        annotations:
          summary: 'Automatic failover is still paused. Run "pilebridge auto resume".'

      - alert: PilebridgeDiskFilling
        expr: pilebridge_disk_free_bytes / (pilebridge_disk_free_bytes + pilebridge_disk_used_bytes) < 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} has less than a tenth of its space left.'

      - alert: PilebridgeSlowPile
        expr: histogram_quantile(0.99, sum by (pile, le) (rate(pilebridge_pile_request_duration_seconds_bucket[5m]))) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: 'Pile {{ $labels.pile }} is slow to answer, and every request waits for it.'

      # Each protocol has a rule, or the healthy traffic of one would hide the failure of the other.
      - alert: PilebridgeRequestsFailing
        expr: sum(rate(pilebridge_requests_total{operation!~"nbd-.*",status=~"5.."}[5m])) / sum(rate(pilebridge_requests_total{operation!~"nbd-.*"}[5m])) > 0.01
        for: 5m
        labels: { severity: warning, protocol: s3 }
        annotations:
          summary: 'More than 1% of S3 requests fail.'

      # The statuses are EIO and ENOSPC.
      - alert: PilebridgeRequestsFailing
        expr: sum(rate(pilebridge_requests_total{operation=~"nbd-.*",status=~"5|28"}[5m])) / sum(rate(pilebridge_requests_total{operation=~"nbd-.*"}[5m])) > 0.01
        for: 5m
        labels: { severity: warning, protocol: nbd }
        annotations:
          summary: 'More than 1% of NBD requests fail.'

      - alert: PilebridgeRedundancyLow
        expr: max(pilebridge_peer_lagging) == 1 or max(pilebridge_pile_incomplete_disks) > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: 'A node is still lagging or being rebuilt. See "pilebridge repair status".'

      - alert: PilebridgeCopiesWrong
        expr: pilebridge_job_unmended_faults > 0
        labels: { severity: critical }
        annotations:
          summary: 'A repair, verify or scrub found data that it did not mend. Run "pilebridge verify --repair".'

      - alert: PilebridgeVolumeFailing
        expr: pilebridge_volume_alert == 1
        labels: { severity: critical }
        annotations:
          summary: 'Volume {{ $labels.volume }} has given its clients an error. "pilebridge status" says where.'

      - alert: PilebridgeSnapshotsMissed
        expr: pilebridge_volume_schedule_overdue == 1
        labels: { severity: warning }
        annotations:
          summary: 'The schedule of volume {{ $labels.volume }} has missed its snapshots. "pilebridge status" says what to try.'

      - alert: PilebridgeCertificateExpiring
        expr: pilebridge_certificate_expiry_time_seconds - time() < 30 * 86400
        labels: { severity: warning }
        annotations:
          summary: 'The certificate of {{ $labels.instance }} expires within 30 days. Follow docs/operating/runbooks/certificates.md.'

      - alert: PilebridgeOtherCertificateExpiring
        expr: min by (kind, name) (pilebridge_seen_certificate_expiry_time_seconds) - time() < 30 * 86400
        labels: { severity: warning }
        annotations:
          summary: 'The certificate of {{ $labels.kind }} {{ $labels.name }} expires within 30 days. Follow docs/operating/runbooks/certificates.md.'

      - alert: PilebridgeCredentialsWrong
        expr: pilebridge_credential_flaws > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} cannot use the {{ $labels.files }} in its files, and may not start again. "pilebridge status" says why.'

      - alert: PilebridgeCredentialsDiffer
        expr: min by (file) (pilebridge_credential_fingerprint) != max by (file) (pilebridge_credential_fingerprint)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'The nodes differ in their {{ $labels.file }} file. "pilebridge status" names them.'
