"""Recipes that regenerate the figures of papers."""
