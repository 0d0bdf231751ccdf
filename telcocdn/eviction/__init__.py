"""Eviction policies: the interface, and one module for each built-in policy.

Real caches run these classes. The simulator has compiled twins of them in `simulation/areas`.
"""
