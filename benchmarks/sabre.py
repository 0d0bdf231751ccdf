"""One viewer on real bandwidth traces, in the simulator and in Sabre, and the speed of both.

    python -m benchmarks.sabre CHECKOUT

CHECKOUT is a copy of UMass-LIDS/sabre, of Spiteri, Sitaraman and Sparacio, "From Theory to
Practice: Improving Bitrate Adaptation in the DASH Reference Player". Both play the ladder of its
Big Buck Bunny at constant bitrates, with its buffer of 25 s, and abandon no download.
"""

import argparse
import contextlib
import io
import json
import runpy
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import telcocdn
from telcocdn.simulation.run import run_planner
from telcocdn.workload.sessions import Sessions

_BUFFER_S = 25
_MOVIES = {"3Glogs": "bbb.json", "4Glogs": "bbb4k.json"}
_OWN_BOLA = ["--abr=bola", "--abr-basic", "--abr-osc", "--moving-average=sliding", "-ws", "1"]
# One of our rules, as Sabre takes a rule from a file. Its units are bits and milliseconds.
_ADAPTER = """
import __main__ as sabre
from telcocdn.player.rules import RULES, PlayerState

class Ours(sabre.Abr):
    def __init__(self, config):
        self.rung, self.seen, self.buffer_ms = 0, [], config["buffer_size"]
        download = sabre.NetworkModel.download

        def watched(*arguments):
            got = download(*arguments)
            self.seen = [*self.seen[-7:], 1e3 * got.size / got.time]
            return got

        sabre.NetworkModel.download = watched

    def get_quality_delay(self, segment_index):
        movie = self.session.manifest
        times_ms = sabre.get_buffer_level(), self.buffer_ms - movie.segment_time, movie.segment_time
        ladder = [1e3 * rate for rate in movie.bitrates]
        now = PlayerState(ladder, self.rung, self.seen, *(each / 1e3 for each in times_ms))
        self.rung = RULES[{rule!r}](now)
        return self.rung, 0
"""


class Film:
    """A video of Sabre's at constant bitrates, which either simulator plays on a trace."""

    def __init__(self, checkout: Path, name: str, folder: Path) -> None:
        movie = json.loads((checkout / "example/mmsys18" / name).read_text())
        self._program, self._folder = checkout / "src/sabre.py", folder
        self._kbps, self.segments = movie["bitrates_kbps"], len(movie["segment_sizes_bits"])
        self._segment_ms = movie["segment_duration_ms"]
        sizes = [[rate * self._segment_ms for rate in self._kbps]] * self.segments
        (folder / "movie.json").write_text(json.dumps(movie | {"segment_sizes_bits": sizes}))

    def in_sabre(self, trace: Path, rule: str | None, repeats: int = 1) -> tuple[float, float]:
        """Return the mean bitrate and the stalled seconds, under our rule or else Sabre's BOLA."""
        (self._folder / "Ours.py").write_text(_ADAPTER.format(rule=rule))
        length_s = repeats * self.segments * self._segment_ms / 1e3
        options = [f"--abr={self._folder / 'Ours.py'}"] if rule else _OWN_BOLA
        options = [*options, f"--movie={self._folder / 'movie.json'}", f"--network={trace}"]
        options += "--no-abandon", f"--max-buffer={_BUFFER_S}", f"--movie-length={length_s}"
        with (
            patch.multiple(sys, argv=["sabre", *options], dont_write_bytecode=True),
            contextlib.redirect_stdout(io.StringIO()),
        ):
            ended = runpy.run_path(str(self._program), run_name="__main__")
        sys.modules.pop("Ours", None)
        return 1e3 * ended["played_bitrate"] / self.segments / repeats, ended["rebuffer_time"] / 1e3

    def scenario(self, trace: Path, rule: str) -> telcocdn.Scenario:
        """Return one cache that has the whole video."""
        ladder = [{"name": f"{rate}k", "bitrate": f"{rate} kbps"} for rate in self._kbps]
        length = f"{self.segments * self._segment_ms} ms"
        video = {"name": "film", "duration": length, "representations": ladder}
        wanted = [{"site": "A", "video": "film", "representation": r["name"]} for r in ladder]
        document: dict[str, Any] = {
            "version": 1,
            "topology": {
                "sites": [{"name": "A", "storage": "1 TB", "cores": 0}],
                "ingress": [{"site": "A", "capacity": "1 Tbps", "delay": "0 ms"}],
            },
            "catalog": {"segment": f"{self._segment_ms} ms", "videos": [video]},
            "demand": {"rates": [each | {"rate": "1 Mbps"} for each in wanted]},
            "viewing": {"abr": rule, "buffer": f"{_BUFFER_S} s", "access": {"trace": str(trace)}},
        }
        (self._folder / "scenario.json").write_text(json.dumps(document))
        return telcocdn.load_scenario(self._folder / "scenario.json")

    def in_ours(self, scenario: telcocdn.Scenario, viewers: int = 1) -> tuple[float, float]:
        none = np.zeros(viewers, np.int64)
        sessions = Sessions(np.linspace(0, 20, viewers), none, none, none, none + self.segments)
        metrics = run_planner(scenario, "cad", [sessions])["metrics"]
        return metrics["bitrate_bps"], metrics["stalled_s"]


def _agreement(film: Film, traces: list[Path]) -> None:
    cases = [(rule, rule) for rule in ("bola", "buffer", "throughput")] + [("bola", None)]
    for rule, theirs in cases:
        ours = np.mean([film.in_ours(film.scenario(trace, rule)) for trace in traces], axis=0)
        sabre = np.mean([film.in_sabre(trace, theirs) for trace in traces], axis=0)
        off = ours / np.maximum(sabre, 1e-9) - (sabre > 0)
        print(
            f"{len(traces):3} {traces[0].parent.name:7} {theirs or 'its own BOLA':13}"
            f"{sabre[0] / 1e3:8.0f} {ours[0] / 1e3:8.0f} {off[0]:+7.2%}"
            f"{sabre[1]:9.2f} {ours[1]:8.2f} {off[1]:+7.2%}",
            flush=True,
        )


def _speed(film: Film, trace: Path) -> None:
    scenario, started_s = film.scenario(trace, "bola"), time.process_time()
    film.in_sabre(trace, None, repeats=500)
    theirs = 500 * film.segments / (time.process_time() - started_s)
    print(f"\nSabre, its own BOLA     {theirs:12,.0f} segments a second")
    for viewers in 5_000, 50_000:
        started_s = time.process_time()
        film.in_ours(scenario, viewers)
        ours = viewers * film.segments / (time.process_time() - started_s)
        print(
            f"telcocdn, {viewers:6,} viewers {ours:12,.0f} segments a second, {ours / theirs:.0f}×"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkout", type=Path)
    checkout = parser.parse_args().checkout.absolute()
    print("traces      rule in Sabre   kbps: Sabre, ours     stalled s: Sabre, ours")
    with tempfile.TemporaryDirectory() as folder:
        for kind, movie in _MOVIES.items():
            film = Film(checkout, movie, Path(folder))
            traces = sorted((checkout / "example/mmsys18" / kind).glob("*.json"))
            _agreement(film, traces)
        _speed(film, traces[0])


if __name__ == "__main__":
    main()
