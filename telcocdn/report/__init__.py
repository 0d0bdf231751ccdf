"""Presentation of plans and results: terminal tables, figures and HTML reports."""
