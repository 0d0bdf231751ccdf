# No alert uses telcocdn_link_up: in an overlay it is 0 wherever spanning tree blocks a link.
groups:
  - name: telcocdn-controller
    rules:
      - alert: TelcocdnDown
        expr: telcocdn_health{health="down"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The controller's verdict is down. Its /status gives the reasons.

      - alert: TelcocdnDegraded
        expr: telcocdn_health{health="degraded"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The controller's verdict is degraded. Its /status gives the reasons.

      - alert: TelcocdnNoLeader
        expr: absent(telcocdn_leader == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No controller leads, so viewers are not steered away from a cache that fails.

      - alert: TelcocdnSeveralLeaders
        expr: sum(telcocdn_leader) > 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Several controllers lead. Give them the same --etcd and --etcd-prefix.

      - alert: TelcocdnReloadFailed
        expr: telcocdn_reload_failed == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The controller refused its changed files, and would not start with them.

      - alert: TelcocdnPlansFailing
        expr: increase(telcocdn_failures_total[30m]) > 2
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Plans or rollouts keep failing. See the controller's log.

      - alert: TelcocdnCacheDown
        expr: telcocdn_cache_up == 0 unless telcocdn_cache_drained == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The cache at {{ $labels.site }} is out of service, and has not been drained.

      - alert: TelcocdnSwitchDown
        expr: telcocdn_switch_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The switch at {{ $labels.node }} has not confirmed its rules.

      - alert: TelcocdnLinkNearlyFull
        expr: |
          telcocdn_link_bytes_per_second > 0.9 * sum without (a, b) (
            label_join(label_join(telcocdn_link_capacity_bytes_per_second, "from", "", "a"), "to", "", "b")
            or
            label_join(label_join(telcocdn_link_capacity_bytes_per_second, "from", "", "b"), "to", "", "a")
          )
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The link from {{ $labels.from }} to {{ $labels.to }} is over 90% full.

  - name: telcocdn-cache
    rules:
      - alert: TelcocdnCacheErrors
        expr: |
          sum by (site) (rate(telcocdn_cache_responses_total{status=~"5.."}[5m]))
            > 0.01 * sum by (site) (rate(telcocdn_cache_responses_total[5m]))
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: The cache at {{ $labels.site }} fails over 1% of its requests.

      - alert: TelcocdnOriginFailing
        expr: |
          rate(telcocdn_cache_upstream_failures_total{server="origin"}[5m])
            > 0.05 * rate(telcocdn_cache_upstream_requests_total{server="origin"}[5m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of the fetches by {{ $labels.site }} from the origin fail.

      - alert: TelcocdnDiskFailing
        expr: |
          increase(telcocdn_cache_failed_writes_total[30m]) > 0
            or increase(telcocdn_cache_damaged_files_total[30m]) > 0
            or telcocdn_cache_failed_disks > 0
        labels: {severity: warning}
        annotations:
          summary: The disk at {{ $labels.site }} refuses writes or damages files.

  - name: telcocdn-steer
    rules:
      - alert: TelcocdnNoSteering
        expr: absent(up{job="telcocdn-steer"} == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No steering service answers, so new viewers find no cache.

      - alert: TelcocdnSteeringStale
        expr: max by (instance) (telcocdn_steering_controller_up) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The steering service at {{ $labels.instance }} hears from no controller.

  - name: telcocdn-targets
    rules:
      - alert: TelcocdnTargetDown
        expr: up{job=~"telcocdn-.*"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Prometheus cannot scrape {{ $labels.instance }} of {{ $labels.job }}.
