"""What the simulated caches hold, and where they get the rest. `delivery` decides each request."""
