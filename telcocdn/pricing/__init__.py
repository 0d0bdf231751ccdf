"""Priced caching: what a segment is worth to a site, and so what the site keeps.

Real caches run these functions as they are, and the simulator compiles them. They therefore keep
all their state in arrays, and use only what Numba can compile. See docs/priced-caching.md.

A cache has one row of each site's own state and the simulator has one for every site. Both have a
column of holdings for every site, and a cache's own is the first.
"""
