"""The cache's store: objects on disk, admission, eviction and purging."""
