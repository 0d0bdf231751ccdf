"""FFprobe, as a second reader of what PyAV reads and writes."""

import json
import shutil
import subprocess
from pathlib import Path
from typing import Any

from dash_server.media.packaging.reading import OPTIONS
from telcocdn.errors import InputError, RunError


def probe(folder: Path, name: str, entries: str) -> dict[str, Any]:
    """Read a file to its end, and return the entries that are asked for."""
    if not shutil.which("ffprobe"):
        raise RunError("FFmpeg is not installed; install the package `ffmpeg`")
    options = f"-v error -count_packets -of json -show_entries {entries}"
    options += "".join(f" -{option} {value}" for option, value in OPTIONS.items())
    done = subprocess.run(
        ["ffprobe", *options.split(), "-i", f"./{name}"], cwd=folder, capture_output=True
    )
    if done.returncode:
        lines = done.stderr.decode(errors="replace").strip().splitlines()[-3:]
        raise InputError(f"FFmpeg cannot read it: {'; '.join(line[-300:] for line in lines)}")
    found: dict[str, Any] = json.loads(done.stdout.decode(errors="replace"))
    return found
