"""What virtual caches cost beside the alternatives. The planner `vcache` places them."""
