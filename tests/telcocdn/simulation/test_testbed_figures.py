"""The flow model against what the testbed measured, as means of seeds 1 to 5.

`benchmarks.agreement` makes these figures. `joint` with adaptive viewers is left to it, because
that plan comes from a rehearsal in the simulator, and so changes with the model.
"""

import pandas
import pytest

from telcocdn import load_scenario, simulate
from tests.support.paths import RING

# With the costs of transcoding that the testbed measured
LADDER = (
    "catalog.representations=[{name: high, bitrate: 320 kbps}, "
    "{name: medium, bitrate: 160 kbps, cpu: 69.4 ms}, {name: low, bitrate: 80 kbps, cpu: 49.4 ms}]"
)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("viewers", "abr", "planner", "origin_mb", "kbps", "stalled_s"),
    [
        (2, "fixed", "rcdn", 7.25, 200, 8.1),
        (2, "fixed", "joint", 1.96, 200, 0.4),
        (2, "bola", "rcdn", 7.46, 239, 0.2),
        (4, "fixed", "rcdn", 13.40, 196, 134.7),
        (4, "fixed", "joint", 5.64, 196, 62.5),
        (4, "bola", "rcdn", 12.36, 198, 6.8),
        (6, "fixed", "rcdn", 18.15, 202, 509.5),
        (6, "fixed", "joint", 7.28, 202, 241.4),
        (6, "bola", "rcdn", 14.44, 176, 37.1),
    ],
)
def test_the_simulator_is_close_to_the_testbed(viewers, abr, planner, origin_mb, kbps, stalled_s):
    settings = [LADDER, f"demand.viewers={viewers}", f"viewing.abr={abr}"]
    scenarios = (load_scenario(RING, overrides=[*settings, f"seed={n}"]) for n in range(1, 6))
    rows = [simulate(scenario, planner).rows()[0] for scenario in scenarios]
    mean = pandas.DataFrame(rows).mean(numeric_only=True)
    assert mean["interdomain_bytes"] == pytest.approx(origin_mb * 1e6, rel=0.1)
    assert mean["bitrate_bps"] == pytest.approx(kbps * 1e3, rel=0.1)
    assert mean["stalled_s"] == pytest.approx(stalled_s, rel=0.25, abs=0.01 * mean["watched_s"])
