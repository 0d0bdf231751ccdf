"""Emulated DASH viewers."""
