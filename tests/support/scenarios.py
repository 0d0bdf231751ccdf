"""Scenario documents for tests: tiny ones to solve on paper, and seeded random ones."""

import random
from itertools import combinations

from telcocdn.formats.plan_writer import plan_document
from telcocdn.formats.scenario.loader import read_scenario
from telcocdn.planners import make_plan

# Videos last 8 s, so a representation has as many MB as it has Mbps.
LADDER = [
    {"name": "high", "bitrate": "4 Mbps"},
    {"name": "mid", "bitrate": "2 Mbps", "cpu": "0.5 s"},
    {"name": "low", "bitrate": "1 Mbps", "cpu": "0.1 s"},
]


def tiny(*, sites, ingress, links=None, demand=None, delays=None, ladder=LADDER, **settings):
    """Return an explicit scenario with the videos `news` and `film`.

    sites    {"A": (MB, cores)}
    ingress  {"A": Mbps}
    links    {"A-B": Mbps}
    demand   {"B news/high": Mbps}
    delays   {"A-B": ms}, by default 1
    """
    rates = []
    for place, mbps in (demand or {}).items():
        site, video, rep = place.replace("/", " ").split()
        rates.append({"site": site, "video": video, "representation": rep, "rate": f"{mbps} Mbps"})
    return {
        "version": 1,
        "topology": {
            "sites": [
                {"name": name, "storage": f"{mb} MB", "cores": cores}
                for name, (mb, cores) in sites.items()
            ],
            "links": [
                dict(zip("ab", ends.split("-"), strict=True))
                | {"capacity": f"{mbps} Mbps", "delay": f"{(delays or {}).get(ends, 1)} ms"}
                for ends, mbps in (links or {}).items()
            ],
            "ingress": [
                {"site": site, "capacity": f"{mbps} Mbps", "delay": "50 ms"}
                for site, mbps in ingress.items()
            ],
        },
        "catalog": {
            "segment": "1 s",
            "videos": [
                {"name": name, "duration": "8 s", "representations": [dict(r) for r in ladder]}
                for name in ("news", "film")
            ],
        },
        "demand": {"rates": rates},
        **settings,
    }


def with_background(document, flows):
    """Return the scenario with background traffic, given as {"A-B": Mbps}."""
    background = [
        dict(zip(["from", "to"], ends.split("-"), strict=True)) | {"rate": f"{mbps} Mbps"}
        for ends, mbps in flows.items()
    ]
    return document | {"topology": document["topology"] | {"background": background}}


def triangle(**settings):
    """Return a scenario in which B wants more of A's master than one link carries."""
    #  origin --40-- A --10-- B
    #                 \      /
    #                 10   10
    #                   \  /
    #                    C
    return tiny(
        sites={"A": (4, 1), "B": (0, 0), "C": (0, 0)},
        links={"A-B": 10, "A-C": 10, "C-B": 10},
        ingress={"A": 40},
        demand={"A news/high": 40, "A news/low": 2, "A film/high": 4, "B news/high": 12},
        **settings,
    )


def triangle_plan():
    """Return a plan for `triangle`: 4 Mbps from the origin, and every link to B at 60%."""
    return {
        "version": 1,
        "planner": "by-hand",
        "sites": {
            "A": {
                "stored": ["news/high"],
                "serve": {"news/low": [{"from": "A", "transcode_at": "A", "share": 1}]},
            },
            "B": {"serve": {"news/high": [{"from": "A", "share": 1}]}},
        },
        "routes": [
            {
                "src": "A",
                "dst": "B",
                "paths": [
                    {"via": ["A", "B"], "share": 0.5},
                    {"via": ["A", "C", "B"], "share": 0.5},
                ],
            },
            {"src": "origin", "dst": "A", "paths": [{"via": ["origin", "A"], "share": 1}]},
        ],
    }


def planned(document, planner="cad"):
    """Return the plan file's content for a scenario document."""
    scenario = read_scenario(document)
    return plan_document(scenario, make_plan(scenario, planner))


def random_scenario(seed, bound):
    """Return an explicit scenario that is short of `storage`, `links` or `cpu`.

    Quantities are whole numbers of kB, kbps and ms.
    """
    rng = random.Random(f"{bound} {seed}")
    names = [f"s{number}" for number in range(rng.randint(3, 7))]
    pairs = {(rng.choice(names[:n]), names[n]) for n in range(1, len(names))}
    pairs |= {pair for pair in combinations(names, 2) if rng.random() < 0.4}

    videos = []
    for number in range(rng.randint(3, 6)):
        bitrates = sorted(rng.sample(range(200, 4000, 100), rng.randint(1, 5)))
        ladder = [{"name": f"r{kbps}", "bitrate": f"{kbps} kbps"} for kbps in bitrates]
        for rep in ladder[:-1]:
            if rng.random() < 0.9:
                rep["cpu"] = f"{rng.randint(50, 1200)} ms"
        rng.shuffle(ladder)
        duration = f"{rng.randint(8, 24) * 1000} ms"
        videos.append({"name": f"v{number}", "duration": duration, "representations": ladder})

    def capacity():
        return f"{rng.randint(4_000, 20_000) * (1 if bound == 'links' else 1000)} kbps"

    def rate(rep):
        if bound == "links":
            # A few demands as large as a link force splits and overflow.
            return f"{rng.randint(1, 12_000 if rng.random() < 0.1 else 300)} kbps"
        if bound == "storage":
            return f"{rng.randint(1, 4000)} kbps"
        # Popular masters get stored, which leaves the rest to be transcoded.
        return f"{rng.randint(1, 1500) * (1 if 'cpu' in rep else 100)} kbps"

    def site(name):
        storage = rng.randint(0, 4_000) if bound == "storage" else rng.randint(4_000, 20_000)
        if bound == "links" and rng.random() < 0.5:
            storage = 0
        cores = rng.randint(1, 10) / 10 if bound == "cpu" else rng.choice([0, 50])
        return {"name": name, "storage": f"{storage} kB", "cores": cores}

    return {
        "version": 1,
        "topology": {
            "sites": [site(name) for name in names],
            "links": [
                {"a": a, "b": b, "capacity": capacity(), "delay": f"{rng.randint(1, 20)} ms"}
                for a, b in sorted(pairs)
            ],
            "ingress": [
                {"site": name, "capacity": capacity(), "delay": "50 ms"}
                for name in rng.sample(names, rng.randint(1, 3))
            ],
        },
        "catalog": {"segment": f"{rng.choice([500, 1000, 2000])} ms", "videos": videos},
        "demand": {
            "rates": [
                {
                    "site": name,
                    "video": video["name"],
                    "representation": rep["name"],
                    "rate": rate(rep),
                }
                for name in names
                for video in videos
                for rep in video["representations"]
                if rng.random() < 0.6
            ]
        },
        "max_transcode_latency": "1000 ms",
        "max_link_utilization": rng.choice([0.6, 0.9, 1.0]),
        "max_cpu_utilization": rng.choice([0.5, 1.0]),
        "planners": {"cad": {"objective": rng.choice(["mlu", "mlu", "delay"])}},
    }


def channel(*audience, name="sport", **settings):
    """Return a live channel of 4 and 1 Mbps. Its window, with one more segment, takes 5 MB.

    Each audience is a dict, or is written "viewers sites [rung]", such as "10 B,C low".
    """

    def entry(viewers, sites, rung=None):
        return {"viewers": int(viewers), "sites": sites.split(","), "representation": rung}

    return {
        "name": name,
        "segment": "1 s",
        "window": "7 s",
        "representations": [
            {"name": "high", "bitrate": "4 Mbps"},
            {"name": "low", "bitrate": "1 Mbps"},
        ],
        "audience": [entry(*each.split()) if isinstance(each, str) else each for each in audience],
        **settings,
    }
