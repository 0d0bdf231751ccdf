"""Built-in scenarios. This package holds data only."""
