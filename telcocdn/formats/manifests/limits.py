"""The limits past which a manifest of either format is refused."""

from telcocdn.errors import InputError

MAX_MANIFEST_BYTES = 16 * 10**6
MAX_TRACKS = 10_000
MAX_ENTRIES = 10**6
MAX_PLAYLISTS = 500


def check_size(data: bytes) -> None:
    if len(data) > MAX_MANIFEST_BYTES:
        raise InputError(f"larger than the limit of {MAX_MANIFEST_BYTES // 10**6} MB")
