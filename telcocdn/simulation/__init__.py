"""Replaying a scenario's requests against a planner, without a network."""
