"""The path of a request: hits, misses, and fetches from peers and the origin."""
