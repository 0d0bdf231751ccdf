"""The DASH cache and origin."""
