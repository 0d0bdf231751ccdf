"""The metrics of a run, which the simulator and the testbed compute in the same way."""
