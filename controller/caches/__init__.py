"""The controller's side of the caches: an HTTP client for each, and its part of a plan."""
