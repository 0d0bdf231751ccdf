"""The DASH cache, the origin server and the viewers' steering server."""
