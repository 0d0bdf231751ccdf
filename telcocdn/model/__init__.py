"""The data model: topology, catalog, demand and plan, and the loads computed from them."""
