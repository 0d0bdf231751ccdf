# For `promtool test rules`. Samples are a minute apart, and `1x60` is an hour of ones.
rule_files: [../../deploy/monitoring/alerts.yml]

tests:
  - name: a healthy overlay with a standby, a blocked link and a drained cache is silent
    interval: 1m
    input_series:
      - {series: 'up{job="telcocdn-steer"}', values: 1x60}
      - {series: 'telcocdn_leader{instance="one"}', values: 1x60}
      - {series: 'telcocdn_leader{instance="two"}', values: 0x60}
      - {series: 'telcocdn_health{health="healthy"}', values: 1x60}
      - {series: 'telcocdn_health{health="degraded"}', values: 0x60}
      - {series: 'telcocdn_health{health="down"}', values: 0x60}
      - {series: telcocdn_reload_failed, values: 0x60}
      - {series: telcocdn_failures_total, values: 0x40 1x20}
      - {series: 'telcocdn_switch_up{node="west"}', values: 1x60}
      - {series: 'telcocdn_link_up{a="west", b="east"}', values: 0x60}
      - {series: 'telcocdn_cache_up{site="east"}', values: 0x60}
      - {series: 'telcocdn_cache_drained{site="east"}', values: 1x60}
      - {series: 'telcocdn_cache_responses_total{site="west", status="404"}', values: 0+1000x60}
      - {series: 'telcocdn_cache_responses_total{site="west", status="502"}', values: 0+5x60}
      - {series: 'telcocdn_cache_upstream_requests_total{server="origin"}', values: 0+100x60}
      - {series: 'telcocdn_cache_upstream_failures_total{server="origin"}', values: 0+4x60}
      - {series: 'telcocdn_cache_failed_writes_total{site="west"}', values: 7x60}
      - {series: telcocdn_steering_controller_up, values: 1x60}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 1h, exp_samples: []}

  - name: a failover that takes a minute is silent
    interval: 1m
    input_series:
      - {series: 'up{job="telcocdn-steer"}', values: 1x20}
      - {series: 'telcocdn_leader{instance="one"}', values: 1x9 stale}
      - {series: 'telcocdn_leader{instance="two"}', values: 0x10 1x9}
      - {series: telcocdn_steering_controller_up, values: 1x9 0 1x9}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[20m])', eval_time: 20m, exp_samples: []}

  - name: services that are gone
    interval: 1m
    input_series:
      - {series: 'up{job="telcocdn-steer", instance="s"}', values: 0x10}
      - {series: 'up{job="another", instance="x"}', values: 0x10}
    promql_expr_test:
      - expr: &firing count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="TelcocdnNoLeader"}', value: 1}
          - {labels: '{alertname="TelcocdnNoSteering"}', value: 1}
          - {labels: '{alertname="TelcocdnTargetDown", job="telcocdn-steer", instance="s"}', value: 1}

  - name: faults that the controller reports
    interval: 1m
    input_series:
      - {series: 'up{job="telcocdn-steer"}', values: 1x30}
      - {series: 'telcocdn_leader{instance="one"}', values: 1x30}
      - {series: 'telcocdn_leader{instance="two"}', values: 1x30}
      - {series: 'telcocdn_health{health="degraded"}', values: 1x30}
      - {series: 'telcocdn_health{health="down"}', values: 1x30}
      - {series: telcocdn_reload_failed, values: 1x30}
      - {series: telcocdn_failures_total, values: 0+1x30}
      - {series: 'telcocdn_switch_up{node="west"}', values: 0x30}
      - {series: 'telcocdn_cache_up{site="east"}', values: 0x30}
      - {series: 'telcocdn_cache_drained{site="east"}', values: 0x30}
      - {series: 'telcocdn_cache_drained{site="west"}', values: 1x30}
      - {series: 'telcocdn_link_capacity_bytes_per_second{a="A", b="B"}', values: 100x30}
      - {series: 'telcocdn_link_capacity_bytes_per_second{a="B", b="C"}', values: 200x30}
      - {series: 'telcocdn_link_bytes_per_second{from="A", to="B"}', values: 91x30}
      - {series: 'telcocdn_link_bytes_per_second{from="B", to="A"}', values: 89x30}
      - {series: 'telcocdn_link_bytes_per_second{from="B", to="C"}', values: 179x30}
      - {series: 'telcocdn_link_bytes_per_second{from="C", to="B"}', values: 181x30}
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="TelcocdnDown", health="down"}', value: 1}
          - {labels: '{alertname="TelcocdnDegraded", health="degraded"}', value: 1}
          - {labels: '{alertname="TelcocdnSeveralLeaders"}', value: 1}
          - {labels: '{alertname="TelcocdnReloadFailed"}', value: 1}
          - {labels: '{alertname="TelcocdnPlansFailing"}', value: 1}
          - {labels: '{alertname="TelcocdnSwitchDown", node="west"}', value: 1}
          - {labels: '{alertname="TelcocdnCacheDown", site="east"}', value: 1}
          - {labels: '{alertname="TelcocdnLinkNearlyFull", from="A", to="B"}', value: 1}
          - {labels: '{alertname="TelcocdnLinkNearlyFull", from="C", to="B"}', value: 1}
    alert_rule_test:
      - alertname: TelcocdnCacheDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {site: east, severity: warning}
            exp_annotations:
              summary: The cache at east is out of service, and has not been drained.

  - name: faults that caches and steering report
    interval: 1m
    input_series:
      - {series: 'up{job="telcocdn-steer"}', values: 1x20}
      - {series: telcocdn_leader, values: 1x20}
      - {series: 'telcocdn_cache_responses_total{site="west", status="200"}', values: 0+98x20}
      - {series: 'telcocdn_cache_responses_total{site="west", status="502"}', values: 0+2x20}
      - {series: 'telcocdn_cache_responses_total{site="east", status="200"}', values: 0+9000x20}
      - {series: 'telcocdn_cache_upstream_requests_total{server="origin"}', values: 0+100x20}
      - {series: 'telcocdn_cache_upstream_failures_total{server="origin"}', values: 0+6x20}
      - {series: 'telcocdn_cache_upstream_requests_total{server="east"}', values: 0+100x20}
      - {series: 'telcocdn_cache_upstream_failures_total{server="east"}', values: 0+100x20}
      - {series: 'telcocdn_cache_failed_writes_total{site="west"}', values: 0x10 1x10}
      - {series: 'telcocdn_cache_damaged_files_total{site="east"}', values: 0x10 1x10}
      - {series: 'telcocdn_steering_controller_up{instance="s"}', values: 0x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="TelcocdnCacheErrors", site="west"}', value: 1}
          - {labels: '{alertname="TelcocdnOriginFailing", server="origin"}', value: 1}
          - {labels: '{alertname="TelcocdnDiskFailing", site="west"}', value: 1}
          - {labels: '{alertname="TelcocdnDiskFailing", site="east"}', value: 1}
          - {labels: '{alertname="TelcocdnSteeringStale", instance="s"}', value: 1}
