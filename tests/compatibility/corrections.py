"""The one deliberate change to released figures: fill and migration now load the links."""

import pytest

MEANS = "isp_bps", "ingress_bps"
PEAKS = "mlu", "max_peak_bps", "mean_peak_bps"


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
