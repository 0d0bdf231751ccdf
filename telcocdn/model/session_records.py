"""The records that the simulator and the testbed keep of each session and each segment."""

import numpy as np

SESSION = np.dtype(
    [
        ("id", "i8"),  # its place among the run's arrivals, the same under every planner
        ("start_s", "f8"),
        ("site", "i4"),
        ("representation", "i4"),  # the one that it asked for first
        ("access", "i4"),  # its class in `viewing.access`, or -1
        ("segments", "i4"),  # played, without those of the sound track
        ("switches", "i4"),
        ("stalls", "i4"),
        ("failed_requests", "i4"),
        ("bitrate_bps", "f8"),  # the mean of its segments
        ("switched_bps", "f8"),  # the sum of the steps in bitrate, up or down
        ("stalled_s", "f8"),
        ("startup_s", "f8"),  # NaN if it never started
    ]
)

SEGMENT = np.dtype(
    [
        ("session", "i8"),
        ("representation", "i4"),
        ("position", "i4"),
        ("source", "i4"),  # an index into `SOURCES`
        ("bytes", "i8"),
        ("asked_s", "f8"),  # from the start of the run
        ("arrived_s", "f8"),
        ("buffer_s", "f8"),  # with this segment in it
    ]
)
