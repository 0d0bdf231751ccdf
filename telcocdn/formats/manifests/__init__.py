"""DASH and HLS manifests behind one interface: their tracks, steering and rewriting."""
