"""Emulated viewers of DASH and HLS, on demand and live."""
