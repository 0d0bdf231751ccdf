"""Readers of text, YAML, JSON, XML and CSV, on which all file formats build."""
