"""MPEG-DASH formats: manifests, segment indexes and content steering."""
