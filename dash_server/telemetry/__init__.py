"""What a cache reports: its access log, Prometheus metrics and measured demand."""
