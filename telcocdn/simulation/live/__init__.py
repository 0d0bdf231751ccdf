"""Live channels, as steady flows down their trees.

The rates hold until an audience, the plan or an outage changes. The links take them as they take
background traffic, so none of this is compiled.
"""
