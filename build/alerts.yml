# The severities follow the verdict of `hayloft status`: a store that is failing pages, and one that is degraded opens a ticket.
# The rules after the first two name a common cause, or cover what no verdict can: a silent host, errors, latency and space.
groups:
  - name: hayloft
    rules:
      - alert: HayloftFailing
        expr: hayloft_health{state="failing"} == 1
        for: 1m
        labels: { severity: page }
        annotations:
          { summary: "{{ $labels.instance }} says that some blobs cannot be read or written. Run hayloft status." }
      - alert: HayloftDegraded
        expr: hayloft_health{state="degraded"} == 1
        for: 10m
        labels: { severity: ticket }
        annotations: { summary: "{{ $labels.instance }} says that the store is degraded. Run hayloft status." }
      # While a member of the cluster answers, its verdict says how bad a silent host is.
      - alert: HayloftDown
        expr: up{job="hayloft"} == 0 unless on (job) hayloft_member_up
        for: 2m
        labels: { severity: page }
        annotations: { summary: "{{ $labels.instance }} does not answer, and no member of a cluster does." }
      - alert: HayloftMemberNotScraped
        expr: up{job="hayloft"} == 0 and on (job) hayloft_member_up
        for: 10m
        labels: { severity: ticket }
        annotations: { summary: "{{ $labels.instance }} does not answer Prometheus." }
      - alert: HayloftDiskLost
        expr: hayloft_disk_up == 0
        labels: { severity: ticket }
        annotations: { summary: "{{ $labels.disk }} on {{ $labels.instance }} is out of use. Run hayloft status." }
      - alert: HayloftDiskFillingUp
        expr: (hayloft_disk_free_bytes - hayloft_disk_reserve_bytes) / hayloft_disk_capacity_bytes < 0.1 and hayloft_disk_up == 1
        for: 15m
        labels: { severity: ticket }
        annotations: { summary: "{{ $labels.disk }} on {{ $labels.instance }} has under 10% left for new blobs." }
      - alert: HayloftDamage
        expr: hayloft_groups{health="damaged"} > 0
        for: 30m
        labels: { severity: ticket }
        annotations: { summary: "{{ $labels.instance }} has damage that it has not repaired. Run hayloft recover." }
      - alert: HayloftNoMajority
        expr: hayloft_replicated_groups{state="no majority"} > 0
        for: 1m
        labels: { severity: page }
        annotations: { summary: "{{ $value }} groups answer 503. Bring every member up." }
      - alert: HayloftMemberDown
        expr: max by (member) (hayloft_member_up == 0) == 0
        for: 10m
        labels: { severity: ticket }
        annotations: { summary: "{{ $labels.member }} does not answer its peers." }
      - alert: HayloftDirectoryDown
        expr: hayloft_directory_up == 0
        for: 10m
        labels: { severity: ticket }
        annotations: { summary: "{{ $labels.instance }} cannot reach etcd, so a failed host would not be replaced." }
      - alert: HayloftWarmAtRisk
        expr: hayloft_warm_versions{spare_failures=~"0|-1"} > 0
        for: 15m
        labels: { severity: ticket }
        annotations: { summary: "Warm versions of {{ $labels.instance }} cannot take another failure." }
      - alert: HayloftErrors
        expr: sum by (instance) (rate(hayloft_requests_total{code=~"5.."}[5m])) / sum by (instance) (rate(hayloft_requests_total[5m])) > 0.01
        for: 5m
        labels: { severity: page }
        annotations: { summary: "Over 1% of the requests to {{ $labels.instance }} fail." }
      - alert: HayloftSlowReads
        expr: histogram_quantile(0.99, sum by (instance, le) (rate(hayloft_request_duration_seconds_bucket{kind="read"}[5m]))) > 0.25
        for: 15m
        labels: { severity: ticket }
        annotations: { summary: "The p99 of reads on {{ $labels.instance }} is over 250 ms." }
      - alert: HayloftJobsFailing
        expr: increase(hayloft_jobs_total{outcome="failed"}[1h]) > 3
        labels: { severity: ticket }
        annotations: { summary: "{{ $labels.kind }} keeps failing on {{ $labels.instance }}. See its log." }
