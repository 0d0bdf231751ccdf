"""MPEG-DASH: manifests (MPDs) and segment indexes."""
