"""The extra worker processes that serve hits, and their supervisor."""
