"""Tracks whose URLs are a provider's cache keys, so that a plan finds what viewers ask for."""

from dataclasses import replace

from dash_server.providers.addressing import Provider
from telcocdn.errors import InputError
from telcocdn.formats.manifests.segment_urls import Listed, Location, Template
from telcocdn.formats.manifests.tracks import Track


def keyed_url(url: str, provider: Provider) -> str:
    """Return a manifest's resolved URL with its provider, and without what is no part of a key."""
    if url.startswith("//"):  # It is another server's, and must not pass for another tenant's key.
        return f"http:{url}"
    return provider.key_start + provider.split(url)[2] if url.startswith("/") else url


def keyed_track(track: Track, provider: Provider) -> Track:
    def located(part: Location | None) -> Location | None:
        return part and part._replace(url=keyed_url(part.url, provider))

    media: Template | Listed | None = track.media
    if isinstance(media, Template):
        if (text := keyed_url(media.text, provider)) != media.text:
            media = Template.of(text, media.first_number)
    elif media and not (provider.keys_all and media.head[1:2] not in ("", "/")):
        listed = Listed.of([keyed_url(url, provider) for url in media.urls()])
        media = replace(listed, spans=media.spans) if listed.files == media.files else None
    if media is None:
        raise InputError(
            f"the segments of {track.name!r} differ only in a query parameter that is ignored"
        )
    return replace(track, media=media, init=located(track.init), index=located(track.index))
