"""The OpenFlow controller: it plans, installs the paths and tells the caches."""
