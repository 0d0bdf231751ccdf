"""Display labels and units for the columns of metrics.csv that every simulation has."""

from typing import NamedTuple

from telcocdn.metrics.causes import CAUSES
from telcocdn.metrics.viewers import SPREAD_RANKS
from telcocdn.model.delivery import SOURCES
from telcocdn.model.units import RATE, SIZE, TIME, Dimension

PERCENT = Dimension("share", "4%", {"%": 0.01})


class Metric(NamedTuple):
    """The label and unit with which a metric is displayed."""

    label: str
    dimension: Dimension | None = None

    def write(self, value: float) -> str:
        if self.dimension is PERCENT:
            return f"{value:.1%}"
        if self.dimension:
            return self.dimension.rounded(value)
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


HEADLINE = (
    "origin_total_bytes",
    "isp_bytes",
    "local_share",
    "startup_median_s",
    "startup_p95_s",
    "ingress_p95_bps",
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
    "max_peak_bps": Metric("Peak use of the busiest link", RATE),
    "mean_peak_bps": Metric("Peak use of the mean link", RATE),
    "unfairness": Metric("Unfairness", PERCENT),
    "migration_isp_bps": Metric("Migration overhead, ISP", RATE),
    "migration_ingress_bps": Metric("Migration overhead, ingress", RATE),
    "forecast_accuracy": Metric("Forecast accuracy", PERCENT),
    "buffer_segments": Metric("Segments in the buffer"),
    "bitrate_bps": Metric("Mean bitrate", RATE),
    "sessions": Metric("Sessions"),
    "segments": Metric("Segments"),
    "fallbacks": Metric("Fallbacks"),
    "stalls": Metric("Stalls"),
    "stalled_s": Metric("Time stalled", TIME),
    **{f"startup_{rank}_s": Metric(f"Start-up delay, {rank}", TIME) for rank in SPREAD_RANKS},
    **{
        f"transcode_latency_{rank}_s": Metric(f"Transcoding latency, {rank}", TIME)
        for rank in SPREAD_RANKS
    },
}
METRICS |= {
    f"settled_{name}": METRICS[name]._replace(label=f"{METRICS[name].label} (second half)")
    for name in HEADLINE
    if name != "ingress_p95_bps"
}
