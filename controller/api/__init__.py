"""The controller's HTTP API, its Prometheus metrics and the live page."""
