"""Content providers at a cache: their host names, origins, query parameters and signed URLs."""
