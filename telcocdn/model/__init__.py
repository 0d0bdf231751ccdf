"""Topology, catalog, demand and plan, and what follows from them."""
