"""`telcocdn catalog` and `package`. Imports wait for the call, to keep `--help` quick."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from telcocdn.cli.options import warn
from telcocdn.errors import InputError, at
from telcocdn.model.units import TIME

if TYPE_CHECKING:
    from telcocdn.model.catalog import Catalog

LADDER = "1080p=5Mbps,720p=3Mbps,480p=1.4Mbps,360p=800kbps,240p=400kbps"


def _text(made: "Catalog", out: Path | None, as_json: bool = False) -> str:
    import json

    import yaml

    from telcocdn.formats.scenario.catalog import catalog_document, read_catalog
    from telcocdn.formats.scenario.references import SCENARIO_VERSION

    read_catalog(block := catalog_document(made))  # A manifest may state what no scenario takes.
    document = {"version": SCENARIO_VERSION, "catalog": block}
    if as_json or (out and out.suffix.lower() == ".json"):
        return json.dumps(document if out else block, indent=1, ensure_ascii=not out) + "\n"
    return yaml.safe_dump(
        document, sort_keys=False, default_flow_style=None, allow_unicode=bool(out), width=200
    )


def catalog(
    sources: Annotated[
        list[str],
        typer.Argument(metavar="SOURCE...", help="An origin's folder, a manifest, or its URL."),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="YAML or JSON. Default: standard output.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the block as JSON.")] = False,
) -> None:
    """Turn DASH and HLS manifests into a scenario's catalog."""
    from dash_server.media.catalog import CatalogBuilder, entries
    from telcocdn.formats.io.documents import check_writable, write_text
    from telcocdn.progress import show_progress

    if out:
        check_writable(out)
    builder, found = (
        CatalogBuilder(warn),
        [(each, Path(s).is_dir()) for s in sources for each in entries(s)],
    )
    found.sort(key=lambda each: each[0].is_hls)  # Where a video has both, its MPD names it.
    with show_progress() as report:
        for done, (entry, in_folder) in enumerate(found):
            report("Reading manifests and measuring costs", done / len(found))
            try:
                builder.add(entry)
            except InputError as error:
                if not in_folder:
                    raise
                warn(f"left out {error}")
    if not (made := builder.catalog()).videos:
        raise InputError("none of the manifests can be used")
    if guessed := builder.costs.counts["estimated"]:
        warn(f"{guessed} transcoding costs are estimated, as their media could not be read")
    if out:
        write_text(out, _text(made, out, as_json))
    else:
        print(_text(made, out, as_json), end="")


def package(
    videos: Annotated[list[Path], typer.Argument(metavar="VIDEO...", help="Video files.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The origin's folder.")] = Path("videos"),
    ladder: Annotated[str, typer.Option(metavar="RUNGS", help="Lines and bitrates.")] = LADDER,
    segment: Annotated[str, typer.Option(metavar="TIME", help="A segment's length.")] = "2 s",
) -> None:
    """Encode videos for DASH and HLS, and list them with their transcoding costs in a catalog."""
    from functools import partial

    from dash_server.media import packaging
    from dash_server.media.catalog import CatalogBuilder, in_folder
    from dash_server.media.packaging.manifests import MULTIVARIANT
    from telcocdn.formats.io.documents import check_writable, write_text
    from telcocdn.formats.scenario.loader import load_catalog
    from telcocdn.progress import show_progress

    with at("--ladder"):
        rungs = packaging.read_ladder(ladder)
    with at("--segment"):
        if not 0.1 <= (segment_s := TIME.parse(segment)) <= 30:
            raise InputError("must be from 100 ms to 30 s")
    check_writable(listing := out / "catalog.yaml")
    earlier = load_catalog(listing) if listing.exists() else None
    work = {}
    for path in videos:
        folder = out / (path.stem.lstrip(". ") or "video")
        if folder.exists() or folder in work or folder == listing:
            raise InputError(
                f"{path}: {folder} is taken; rename the file or give --out another folder"
            )
        work[folder] = path
    builder = CatalogBuilder(warn)
    with show_progress() as report:
        recordings = {}
        for folder, path in work.items():
            report(f"Reading {path.name}", None)
            recordings[folder] = packaging.examine(path)
        for folder, footage in recordings.items():
            step = partial(report, f"Encoding {footage.path.name}")
            step(0)
            manifest = packaging.package(footage, folder, rungs, segment_s, step)
            for each in manifest, manifest.with_name(MULTIVARIANT):
                builder.add(in_folder(out, each))
            made = builder.catalog(earlier.segment_s if earlier else None)
            names = {video.name for video in made.videos}
            kept = [video for video in earlier.videos if video.name not in names] if earlier else []
            write_text(listing, _text(replace(made, videos=(*kept, *made.videos)), listing))
    print(f"Wrote {', '.join(map(str, work))} and {listing}")
