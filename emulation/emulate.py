"""The host side of an emulation: scale the scenario, run it in isolation, and gather results."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from controller.sockets import listen
from emulation.experiment import Experiment, run_experiment
from emulation.live.run import Show, run_live
from emulation.media.broadcast import check_folders, encode_clips
from emulation.media.clips import Picture
from emulation.media.content import Content
from emulation.media.library import check_names, with_measured_costs
from emulation.media.scenery import own_picture, scenery
from emulation.network.congestion import DEFAULT_CONGESTION_CONTROL, check_congestion_control
from emulation.scaling import Scale, check_limits, scale_cores, scale_traffic
from emulation.system.hostload import usable_cores
from emulation.system.isolation import Descriptor, run_isolated
from emulation.system.requirements import require_testbed
from telcocdn.errors import caution
from telcocdn.formats.io.documents import check_writable
from telcocdn.model.scenario import Scenario
from telcocdn.planners import check_planners
from telcocdn.progress import Report
from telcocdn.results import Results
from telcocdn.simulation.rehearsal import rehearsed
from telcocdn.workload.forecast import period_spans

_PICTURE_S = 300


def emulate(
    scenario: Scenario,
    planners: Sequence[str],
    report: Report,
    logs: Path | None = None,
    *,
    segments: bool = False,
    content: Path | None = None,
    congestion_control: str = DEFAULT_CONGESTION_CONTROL,
) -> Results:
    """Run the planners on the testbed. The results hold the scaled scenario that actually ran.

    `content` is the origin's folder with the catalog's videos, which `content_beside` can find.
    Without it, viewers watch test patterns.
    """
    check_planners(scenario, *planners)
    check_congestion_control(congestion_control)
    scenario, scale = _fitted(scenario, content, report)
    by_planner = {name: _rehearsed(scenario, name, report) for name in planners}
    experiment = Experiment(
        scenario, by_planner, content and content.absolute(), logs, segments, congestion_control
    )
    network, runs = run_isolated(run_experiment, report, experiment)
    due = len([*period_spans(scenario)])
    for run in (each for each in runs if len(each["plans"]) < due):
        caution(
            f"{run['planner']} made {len(run['plans'])} plans in {due} periods, as planning and "
            "filling took longer than one; lengthen planning.period"
        )
    video = "own" if content else "test patterns"
    factors = {k: v for k, v in scale._asdict().items() if scenario.channels or "live" not in k}
    testbed = network | {"host_cores": usable_cores(), "scale": factors, "video": video}
    return Results.of(scenario, runs, testbed)


def emulate_live(
    scenario: Scenario,
    address: tuple[str, int],
    token: str,
    length_s: float,
    report: Report,
    *,
    content: Path | None = None,
    video: Path | None = None,
    logs: Path | None = None,
    congestion_control: str = DEFAULT_CONGESTION_CONTROL,
) -> None:
    """Run the live demo. Without `content`, every video shows the file `video`, or a drawing."""
    check_congestion_control(congestion_control)
    if scenario.trace is not None and not scenario.trace.made_catalog:
        caution("the live demo outlasts any log, so it draws random viewers with its mean demand")
        scenario = replace(scenario, trace=None)
    if logs:
        check_writable(logs / "0.jsonl")
    with listen(*address) as page:
        report("Preparing the video library", None)
        longest_s = min(max(each.duration_s for each in scenario.catalog.videos), _PICTURE_S)
        picture = None if content else own_picture(video, longest_s) if video else scenery()
        fitted, _ = _fitted(scenario, content, report, picture)
        folders = content and content.absolute(), picture, logs and logs.absolute()
        show = Show(token, length_s, congestion_control, *folders)
        run_isolated(run_live, report, fitted, Descriptor(page.fileno()), show)


def _fitted(
    scenario: Scenario, folder: Path | None, report: Report, picture: Picture | None = None
) -> tuple[Scenario, Scale]:
    check_limits(scenario)
    check_folders(scenario)
    if own := folder and Content(scenario.catalog, folder, report):
        scenario = replace(scenario, catalog=own.catalog)
    else:
        check_names(scenario.catalog)
        if any(video.manifest for video in scenario.catalog.videos):
            caution(
                "viewers watch test patterns, and not the videos whose manifests the catalog "
                "names; to stream those, give --content the origin's folder"
            )
    cores = usable_cores()
    scenario, scale = scale_traffic(scenario, cores, own_video=bool(own))
    require_testbed()
    encode_clips(scenario.channels, report)
    if own:
        return scale_cores(scenario, scale, own.with_measured_costs(report), cores)
    measured = with_measured_costs(scenario.catalog, report, picture)
    return scale_cores(scenario, scale, measured, cores)


def _rehearsed(scenario: Scenario, planner: str, report: Report) -> Scenario:
    if scenario.viewing.abr != "fixed":
        report(f"{planner}: simulating which bitrates the viewers fetch", None)
    return rehearsed(scenario, planner)
