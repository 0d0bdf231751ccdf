"""What caches tell each other of the pieces that they hold, for cooperative caching."""
