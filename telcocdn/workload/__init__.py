"""Seeded demand and viewing sessions."""
