"""A cost comparison of virtual caches, as the `vcache` planner places them, and alternatives."""
