import numpy as np
import pytest

from telcocdn import load_scenario
from telcocdn.dimensioning.forward.synthetic import Cache, synthetic_traffic
from telcocdn.progress import silent
from telcocdn.reproductions.erman import reproduce_erman
from telcocdn.sweeps.runner import Pool


@pytest.mark.thorough
def test_caching_everything_is_shown_for_each_of_the_papers_caches(tmp_path):
    changes = ["topology=diamond"]
    table = reproduce_erman(tmp_path, [1], changes, False, Pool(), silent)[0][0]
    shown = dict(zip(table.headings, table.rows[2], strict=True))
    for share, disk_tb in (0.325, 1.5), (0.679, 1.5), (0.679, 17.4):
        topology = load_scenario("backbone", overrides=changes).topology
        flows = synthetic_traffic(topology, 1, cache=Cache(share, disk_tb * 1e12))
        saved_mbps = (flows.rate_bps - flows.uncacheable_bps) / 1e6
        assert saved_mbps.sum() == pytest.approx(share * 100_000, rel=0.02)
        # A Mbps costs 4 over the mean distance and 4 in transit. A server costs 555 for 400 Mbps.
        distance = flows.miles / np.average(flows.miles, weights=flows.rate_bps)
        savings = saved_mbps * 4 * (distance + flows.transit_sign)
        # Its 4 TB serve 4 / disk_tb times the paper's 45 TB a week.
        server_bps = min(400e6, 4 / disk_tb * 45e12 * 8 / (7 * 86400))
        servers = np.ceil(np.bincount(flows.egress, flows.rate_bps) / server_bps).sum()
        relative = (savings.sum() - 555 * servers) / savings[savings > 0].sum()
        assert shown[f"{share:.1%}, {disk_tb} TB"] == f"{relative:.0%}"
