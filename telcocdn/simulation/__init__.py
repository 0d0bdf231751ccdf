"""The simulator, which replays a scenario's requests against a planner without a network."""
