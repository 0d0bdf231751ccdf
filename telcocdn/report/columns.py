"""Display labels and units for the columns of metrics.csv."""

from typing import NamedTuple

from telcocdn.metrics.causes import CAUSES
from telcocdn.metrics.viewers import SPREAD_RANKS
from telcocdn.model.delivery import SOURCES
from telcocdn.model.units import LONG_TIME, RATE, SIZE, TIME, Dimension

PERCENT = Dimension("share", "4%", {"%": 0.01})


class Metric(NamedTuple):
    """The label and unit with which a metric is displayed."""

    label: str
    dimension: Dimension | None = None
    decimals: int | None = None
    """For a plain number. By default it has three figures."""

    def write(self, value: float) -> str:
        if value < 0:
            return f"-{self.write(-value)}"
        if self.dimension is PERCENT:
            return f"{value:.1%}"
        if self.dimension:
            return self.dimension.rounded(value)
        if self.decimals:
            return f"{value:,.{self.decimals}f}"
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


HEADLINE = (
    "origin_total_bytes",
    "isp_bytes",
    "local_share",
    "startup_median_s",
    "startup_p95_s",
    "ingress_p95_bps",
    "qoe",
    "stalled_s",
)
"""The columns that every comparison shows together, since a planner can trade one for another."""

CAUSE_LABELS = {cause: cause.replace("_", " ") for cause in CAUSES}

METRICS = {
    "origin_total_bytes": Metric("From the origin, with fill", SIZE),
    "isp_bytes": Metric("On the ISP's links", SIZE),
    "local_share": Metric("Served locally", PERCENT),
    "ingress_p95_bps": Metric("Ingress, 95th percentile", RATE),
    **{
        f"origin_{cause}_bytes": Metric(f"From the origin, {label}", SIZE)
        for cause, label in CAUSE_LABELS.items()
    },
    "interdomain_bytes": Metric("Inter-domain traffic", SIZE),
    "fill_bytes": Metric("Fill", SIZE),
    "migration_bytes": Metric("Migration", SIZE),
    "delivered_bytes": Metric("Delivered", SIZE),
    **{f"{source}_bytes": Metric(f"Delivered, {source}", SIZE) for source in SOURCES},
    "mlu": Metric("MLU", PERCENT),
    "isp_bps": Metric("Mean use of the ISP's links", RATE),
    "ingress_bps": Metric("Mean use of the ingress links", RATE),
    "streamed_isp_bps": Metric("Streaming on the ISP's links", RATE),
    "streamed_ingress_bps": Metric("Streaming on the ingress links", RATE),
    "ingress_utilization": Metric("Utilization, fullest ingress link", PERCENT),
    "isp_max_peak_bps": Metric("Peak use, busiest ISP link", RATE),
    "isp_mean_peak_bps": Metric("Peak use, mean ISP link", RATE),
    "isp_unfairness": Metric("Unfairness of the ISP links' peaks", PERCENT),
    "ingress_max_peak_bps": Metric("Peak use, busiest ingress link", RATE),
    "max_peak_bps": Metric("Peak use, busiest link with ingress", RATE),
    "mean_peak_bps": Metric("Peak use, mean link with ingress", RATE),
    "unfairness": Metric("Unfairness with ingress", PERCENT),
    "isp_background_bytes": Metric("Background on the ISP's links", SIZE),
    "ingress_background_bytes": Metric("Background on the ingress links", SIZE),
    "migration_isp_bps": Metric("Migration overhead, ISP", RATE),
    "migration_ingress_bps": Metric("Migration overhead, ingress", RATE),
    "forecast_accuracy": Metric("Forecast accuracy", PERCENT),
    "buffer_segments": Metric("Segments in the buffer"),
    "bitrate_bps": Metric("Mean bitrate", RATE),
    "sessions": Metric("Sessions"),
    "segments": Metric("Segments"),
    "fallbacks": Metric("Fallbacks"),
    "stalls": Metric("Stalls"),
    "switches": Metric("Quality switches"),
    "stalled_s": Metric("Time stalled", LONG_TIME),
    "stalled_share": Metric("Share of time stalled", PERCENT),
    "live_bitrate_bps": Metric("Mean bitrate, live", RATE),
    "live_stalled_share": Metric("Share of time stalled, live", PERCENT),
    "watched_s": Metric("Time watched", LONG_TIME),
    "span_s": Metric("Length of the run", LONG_TIME),
    "unstarted_sessions": Metric("Sessions that never started"),
    "qoe": Metric("QoE score (Mbps)", decimals=3),
    "qoe_bitrate": Metric("Score for bitrate", decimals=3),
    "qoe_switching": Metric("Penalty for switching", decimals=3),
    "qoe_stalls": Metric("Penalty for stalls", decimals=3),
    "qoe_startup": Metric("Penalty for start-up", decimals=3),
    **{f"startup_{rank}_s": Metric(f"Start-up delay, {rank}", TIME) for rank in SPREAD_RANKS},
    **{
        f"transcode_latency_{rank}_s": Metric(f"Transcoding latency, {rank}", TIME)
        for rank in SPREAD_RANKS
    },
}
METRICS |= {
    f"settled_{name}": METRICS[name]._replace(label=f"{METRICS[name].label} (second half)")
    for name in HEADLINE
    if name not in ("ingress_p95_bps", "qoe", "stalled_s")
}
