"""Plan, enforce and measure video caching inside an ISP's network."""

from telcocdn.errors import InputError, RunError, TelcoCDNError

__all__ = ["InputError", "RunError", "TelcoCDNError"]
