"""The tests. A dependency installs a stray package of this name, which this one must shadow."""
