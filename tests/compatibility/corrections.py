"""The deliberate changes to released figures.

Fill and migration load the links, mean rates are over the whole run, downloads slow down on a link
that they fill, and a sound track is part of its viewer's session.
"""

import pytest

MEANS = "isp_bps", "ingress_bps"
PEAKS = "mlu", "max_peak_bps", "mean_peak_bps"
_WHATEVER_THE_TIMING = "sessions", "segments", "delivered_bytes", "bitrate_bps", "fill_bytes"


def over_the_duration(new, duration_s):
    """Return metrics with their mean rates over the time of the arrivals, as a release had them."""
    whole_s = 8 * new["isp_bytes"] / new["isp_bps"] if new["isp_bps"] else new["span_s"]
    return new | {
        f"{part}{rate}": new[f"{part}{rate}"] * span_s / duration_s
        for part, span_s in (("", whole_s), ("streamed_", new["span_s"]))
        for rate in MEANS
    }


def checked_for_full_links(old):
    """Check that a release showed a link past its capacity, and return the metrics that hold."""
    assert old["mlu"] > 1
    return {name: old[name] for name in _WHATEVER_THE_TIMING}


def checked_for_fill(old, new, sites, duration_s):
    """Check the link metrics that fill changes, and return the rest of a release's metrics."""
    fill_bps, moved_bps = (8 * old[f"{kind}_bytes"] / duration_s for kind in ("fill", "migration"))
    if not fill_bps:
        return old
    assert new["ingress_bps"] == pytest.approx(old["ingress_bps"] + fill_bps, rel=1e-6)
    # A filled segment goes on to every site at most, and no path has more links than this.
    most_bps = (sites * fill_bps + moved_bps) * (sites - 1)
    assert old["isp_bps"] <= new["isp_bps"] <= old["isp_bps"] + most_bps
    changed = MEANS
    if old["migration_isp_bps"]:  # Only a later plan's copies are made within the run.
        assert all(new[name] >= old[name] for name in PEAKS)
        assert new["max_peak_bps"] <= old["max_peak_bps"] + 8 * most_bps
        changed += (*PEAKS, "unfairness")
    return {name: value for name, value in old.items() if name not in changed}
