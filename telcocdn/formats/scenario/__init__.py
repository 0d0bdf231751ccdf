"""The scenario file format, with one module for each of its blocks."""
