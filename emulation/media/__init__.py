"""The test-pattern videos that the testbed's origin serves."""
