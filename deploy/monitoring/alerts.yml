groups:
  - name: sacache
    rules:
      - alert: SacacheProcessDown
        expr: up{job="sacache"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. If it is a storage node, its keys are unavailable."
      - alert: SacacheStorageErrors
        expr: increase(sacache_storage_errors_total[10m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.node }} fails requests: its disk is full or damaged, or a map is wrong."
      - alert: SacacheClientErrors
        expr: rate(sacache_agent_errors_total[5m]) / rate(sacache_agent_requests_total[5m]) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The agent on {{ $labels.node }} fails {{ $value | humanizePercentage }} of its requests."
      - alert: SacacheLeasesLapsing
        expr: increase(sacache_cache_lapses_total[10m]) / sacache_cache_threads > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} keeps losing leases, which delays writes."
      - alert: SacacheSlowWrites
        expr: histogram_quantile(0.99, rate(sacache_storage_write_seconds_bucket[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One write in a hundred takes over a second on {{ $labels.node }}."
      - alert: SacacheEpochsDiffer
        expr: max by (cluster) (sacache_epoch) != min by (cluster) (sacache_epoch)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Some processes of {{ $labels.cluster }} have an old map."
      - alert: SacacheCertificateExpiring
        expr: sacache_certificate_expiry_timestamp_seconds - time() < 21 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.node }} expires in under three weeks."
