"""Network-aware forward caching, of Erman et al. docs/forward-caching.md has our reading."""
