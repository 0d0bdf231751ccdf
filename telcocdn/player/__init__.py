"""What emulated and simulated viewers share: adaptation rules and access links.

The simulator compiles `rules` and `access`, so their functions build no list or other object.
"""
