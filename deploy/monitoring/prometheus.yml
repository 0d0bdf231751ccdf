# The alerts and the dashboard rely on these jobs' names, and on the caches' label `site`.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: telcocdn-controller
    static_configs:
      - targets: ["172.16.3.1:8090"]    # and each standby

  - job_name: telcocdn-cache
    metrics_path: /_telcocdn/metrics
    static_configs:
      - targets: ["172.16.1.2:8080"]
        labels: {site: west}
      - targets: ["172.16.2.2:8080"]
        labels: {site: east}

  - job_name: telcocdn-steer
    metrics_path: /_telcocdn/metrics
    static_configs:
      - targets: ["10.3.0.2:8070"]
