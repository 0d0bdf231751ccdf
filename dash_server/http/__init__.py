"""The cache's HTTP server: connections, listeners, and the semantics of ranges and conditions."""
