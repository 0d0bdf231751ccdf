"""Priced caching on a real cache: `telcocdn.pricing`, joined to the store and to the peers.

All but `way` need NumPy, so a cache imports them only when a plan has prices.
"""
