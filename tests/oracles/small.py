"""Seeded scenarios that are small enough for an exact solver, each short of one resource."""

import random
from itertools import combinations
from typing import Any

BOUNDS = ("storage", "links", "cpu")

_LADDER = [(4000, None), (2500, 600), (1000, 400), (400, 300)]


def small_scenario(seed: int, bound: str, sites: int = 6, videos: int = 30) -> dict[str, Any]:
    """Return an explicit scenario. Each video has four representations."""
    rng = random.Random(f"{bound} {seed}")
    names = [f"s{number}" for number in range(sites)]
    pairs = {(rng.choice(names[:n]), names[n]) for n in range(1, sites)}
    pairs |= {pair for pair in combinations(names, 2) if rng.random() < 0.3}
    seconds = [rng.randint(300, 1800) for _ in range(videos)]
    catalog_kb = sum(seconds) * sum(kbps for kbps, _ in _LADDER) / 8

    rates, common = [], [rng.random() for _ in range(videos)]
    for name in names:
        ranked = sorted(range(videos), key=lambda video: common[video] + 0.5 * rng.random())
        for rank, video in enumerate(ranked):
            for kbps, _ in _LADDER:
                rate = round(10 * rng.uniform(0.2, 1.8) * kbps / (rank + 2))
                place = {"site": name, "video": f"v{video}", "representation": f"r{kbps}"}
                rates.append(place | {"rate": f"{rate} kbps"})
    site_kbps = sum(int(row["rate"].split()[0]) for row in rates) / sites

    def around(amount: float) -> float:
        return round(amount * rng.uniform(0.5, 1.5), 1)

    ladder = [
        {"name": f"r{kbps}", "bitrate": f"{kbps} kbps"} | ({"cpu": f"{ms} ms"} if ms else {})
        for kbps, ms in _LADDER
    ]
    # Every site has an ingress link, so that some plan always fits.
    ingress = [{"site": name, "capacity": f"{round(2 * site_kbps)} kbps"} for name in names]
    storage = {"storage": 0.04, "links": 0.1, "cpu": 0.07}[bound] * catalog_kb
    link_kbps = site_kbps * (0.08 if bound == "links" else 10)
    cores = 6 if bound == "cpu" else 100
    return {
        "version": 1,
        "topology": {
            "sites": [
                {"name": name, "storage": f"{around(storage)} kB", "cores": around(cores)}
                for name in names
            ],
            "links": [
                {"a": a, "b": b, "capacity": f"{around(link_kbps)} kbps", "delay": "5 ms"}
                for a, b in sorted(pairs)
            ],
            "ingress": [link | {"delay": "50 ms"} for link in ingress],
        },
        "catalog": {
            "segment": "1 s",
            "videos": [
                {"name": f"v{number}", "duration": f"{length} s", "representations": ladder}
                for number, length in enumerate(seconds)
            ],
        },
        "demand": {"rates": rates},
        "max_transcode_latency": "5 s",
    }
