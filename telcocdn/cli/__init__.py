"""The `telcocdn` command."""
