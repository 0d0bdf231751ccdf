"""Forward caching (Erman et al.): which traffic to cache at which sites, on how many servers.

docs/forward-caching.md explains how we interpret the paper.
"""
