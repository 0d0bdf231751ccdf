"""Time series of a run's metrics, limited to a few hundred points however long the run is."""

import math
from typing import Any

from telcocdn.model.arrays import Floats
from telcocdn.model.variation import DAY_S

MAX_POINTS = 400

_INTERVALS_S = 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600, 43200


def interval_for(duration_s: float) -> int:
    days = math.ceil(duration_s / MAX_POINTS / DAY_S)
    fitting = (step for step in _INTERVALS_S if duration_s <= step * MAX_POINTS)
    return next(fitting, int(days * DAY_S))


def series_document(
    interval_s: int, interdomain_bytes: Floats, buffer_integral: Floats, viewer_s: Floats
) -> dict[str, Any]:
    """Return the time series of a run's results.

    For each interval, `buffer_integral` is the time integral of all viewers' buffer levels, in
    segments, and `viewer_s` is their total viewing time.
    """
    levels = zip(buffer_integral.tolist(), viewer_s.tolist(), strict=True)
    return {
        "interval_s": interval_s,
        "interdomain_bps": (interdomain_bytes * 8 / interval_s).tolist(),
        "buffer_segments": [integral / time_s if time_s else None for integral, time_s in levels],
    }
