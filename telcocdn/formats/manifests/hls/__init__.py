"""HTTP Live Streaming (RFC 8216): multivariant and media playlists."""
