"""The Mininet testbed: it starts the controller, caches and viewers, and measures them."""
