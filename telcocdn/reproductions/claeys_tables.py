"""The tables of Claeys et al. with our measurements, and the paper's values in brackets."""

from collections.abc import Sequence

from telcocdn.report.columns import METRICS
from telcocdn.report.page import Table
from telcocdn.reproductions.claeys_study import (
    ILP,
    LEASES,
    LRU,
    PERFECT,
    RIVALS,
    SWEEPS,
    TENANTS,
    Setting,
    Study,
    varied,
)

_Paper = dict[str, Sequence[int | None]]

# For each lease: LRU, the program, and the program with perfect prediction
_TABLE_III: _Paper = {
    "streamed_isp_bps": (360, 317, 236, 344, 292, 174, 323, 268, 98),
    "streamed_ingress_bps": (175, 147, 95, 157, 136, 63, 135, 127, 28),
    "migration_isp_bps": (None, 334, 333, None, 669, 677, None, 1333, 1370),
    "migration_ingress_bps": (None, 113, 178, None, 221, 364, None, 420, 739),
    "max_peak_bps": (832, 664, 431, 710, 583, 293, 572, 548, 188),
    "mean_peak_bps": (197, 51, 38, 180, 47, 29, 163, 44, 19),
    "unfairness": (86, 75, 70, *[None] * 6),
}
# For each number of tenants: LRU and the program
_TABLE_IV: _Paper = {
    "streamed_isp_bps": (360, 317, 360, 317, 360, 317, 361, 318, 361, 319),
    "streamed_ingress_bps": (175, 146, 175, 147, 175, 147, 176, 147, 175, 147),
    "migration_isp_bps": (None, 334, None, 334, None, 333, None, 333, None, 332),
    "migration_ingress_bps": (None, 112, None, 113, None, 113, None, 115, None, 114),
    "max_peak_bps": (832, 655, 832, 664, 830, 661, 835, 659, 838, 659),
    "mean_peak_bps": (196, 51, 197, 50, 197, 51, 197, 51, 198, 51),
}


def _table(study: Study, title: str, columns: dict[str, Setting], paper: _Paper) -> Table:
    def cell(metric: str, setting: Setting, theirs: int | None) -> str:
        unit = 1e6 if metric.endswith("_bps") else 0.01
        ours = study.estimate(setting, metric).text(lambda value: f"{value / unit:.0f}")
        return ours if theirs is None else f"{ours} ({theirs})"

    rows = [
        [
            METRICS[metric].label,
            *map(cell, [metric] * len(columns), columns.values(), theirs or [None] * len(columns)),
        ]
        for metric, theirs in paper.items()
    ]
    return Table(f"{title}, in Mbps or %", ["", *columns], rows)


def tables(study: Study) -> list[Table]:
    kinds = {"LRU": LRU, "ILP": ILP, "perfect": PERFECT}
    by_lease = {
        f"{lease}% {name}": base._replace(lease_percent=lease)
        for lease in LEASES
        for name, base in kinds.items()
    }
    by_tenants = {
        f"{count} {name}": kinds[name]._replace(tenants=count)
        for count in TENANTS
        for name in ("LRU", "ILP")
    }
    ours: _Paper = dict.fromkeys(_TABLE_III, ())
    swept = {
        f"{name} {value}": varied(ILP, name, value)
        for name, values in SWEEPS.items()
        for value in values
    }
    return [
        _table(study, "Table III: by lease, with the paper's in brackets", by_lease, _TABLE_III),
        _table(study, "Table IV: by tenants, with the paper's in brackets", by_tenants, _TABLE_IV),
        _table(study, "The sweeps, with the forecast", swept, ours | {"forecast_accuracy": ()}),
        _table(study, "Other planners, with leases of 5%", RIVALS, ours),
    ]
