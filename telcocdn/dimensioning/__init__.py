"""Capacity planning: where caches pay for themselves, and how large they should be."""
