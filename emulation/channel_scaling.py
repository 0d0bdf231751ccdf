"""Scaling of live channels to the machine.

A channel crosses a link once however many watch it. So audiences shrink without a change to any
link, and it is the channels' bitrates that follow the links' capacities.
"""

from collections.abc import Sequence
from dataclasses import replace

from emulation.excerpt import Load
from telcocdn.errors import InputError
from telcocdn.model.channels import Channel
from telcocdn.model.scenario import Scenario

_REQUESTS_PER_SEGMENT = 2  # The manifest is reloaded for each.
_MOST_WINDOW_SEGMENTS = 30


def load_at(channels: Sequence[Channel], abr: str, time_s: float) -> Load:
    bps = requests_per_s = 0.0
    for channel in channels:
        for audience in channel.audience:
            viewers = audience.viewers * len(audience.sites)
            if audience.start_s <= time_s < audience.end_s:
                bps += viewers * channel.rungs(audience, abr)[-1].bitrate_bps
                requests_per_s += viewers * _REQUESTS_PER_SEGMENT / channel.segment_s
    return Load(bps, requests_per_s)


def arrivals_s(channels: Sequence[Channel], start_s: float, end_s: float) -> list[float]:
    """Return the start of a span, and the later times in it at which an audience tunes in."""
    starts_s = {each.start_s for channel in channels for each in channel.audience}
    return [start_s, *sorted(each for each in starts_s if start_s < each < end_s)]


def peak_load(scenario: Scenario) -> Load:
    channels, viewing = scenario.channels, scenario.viewing
    times_s = arrivals_s(channels, viewing.start_s, viewing.end_s)
    return Load(*map(max, zip(*(load_at(channels, viewing.abr, t) for t in times_s), strict=True)))


def thinned(scenario: Scenario, requests_per_s: float) -> tuple[Scenario, float]:
    """Fit the audiences into half of these requests, and return the share of viewers that stay.

    Every site that watches keeps a viewer, so that the trees carry what they did.
    """
    if (share := requests_per_s / 2 / max(peak_load(scenario).requests_per_s, 1e-9)) >= 1:
        return scenario, 1.0

    def smaller(channel: Channel) -> Channel:
        present = (each for each in channel.audience if each.viewers)
        fewer = (each._replace(viewers=max(1, int(each.viewers * share))) for each in present)
        return replace(channel, audience=tuple(fewer))

    scenario = replace(scenario, channels=tuple(map(smaller, scenario.channels)))
    if (least := peak_load(scenario).requests_per_s) > 0.9 * requests_per_s:
        raise InputError(
            f"channels: one viewer for each audience and site makes {least:,.0f} requests a "
            f"second, and this machine takes {0.9 * requests_per_s:,.0f}; use fewer audiences or "
            "sites, or longer segments"
        )
    return scenario, share


def scaled_channel(channel: Channel, factor: float) -> Channel:
    """Scale the bitrates. Test patterns have no sound, and viewers need no long window."""
    ladder = tuple(
        replace(rep, bitrate_bps=float(round(rep.bitrate_bps * factor)))
        for rep in channel.representations
        if rep in channel.ladder
    )
    window_s = min(channel.window_s, _MOST_WINDOW_SEGMENTS * channel.segment_s)
    return replace(channel, representations=ladder, window_s=window_s)


def windows_bytes(channels: Sequence[Channel]) -> int:
    """Return the storage that a site sets aside for channels, if it has that much."""
    return sum(each.size_bytes(each.window_s + each.segment_s) for each in channels)
