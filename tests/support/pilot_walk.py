"""A reader of docs/pilot.md, who types its commands into a shell without privileges."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

from emulation.system.isolation import WORK
from emulation.system.tools import wait_for
from tests.support.manual import blocks, record, typed_lines
from tests.support.paths import ROOT
from tests.support.programs import call

_API = "http://127.0.0.1:8090"
_CACHES = [f"http://127.0.0.{number}:8080" for number in (11, 12, 13)]


class Reader:
    """A user in a folder of their own. Root makes one, inside `run_isolated`."""

    def __init__(self):
        # The checkout's owner can read Python and the compiled planners. If that is root, it
        # is root without a single capability.
        owner, self.folder = ROOT.stat(), WORK / "home"
        self._shell = [
            *("setpriv", f"--reuid={owner.st_uid}", f"--regid={owner.st_gid}", "--clear-groups"),
            *("--bounding-set=-all", "--inh-caps=-all", "--no-new-privs"),
            *("bash", "-o", "pipefail", "-c"),
        ]
        WORK.chmod(0o755)
        self.folder.mkdir()
        os.chown(self.folder, owner.st_uid, owner.st_gid)
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        environment = {"PATH": path, "HOME": str(self.folder), "OPENBLAS_NUM_THREADS": "1"}
        self._options = {"cwd": self.folder, "env": environment, "text": True}
        self.pilot = None

    def type(self, line):
        """Run a command, and return its output. The pilot stays running once it is ready."""
        if line.startswith("telcocdn pilot"):
            command = [*self._shell, f"exec {line}"]
            self.pilot, lines = (
                subprocess.Popen(command, stdout=subprocess.PIPE, **self._options),
                [],
            )
            while not lines or not lines[-1].startswith("Next:"):
                lines.append(self.pilot.stdout.readline())
                assert lines[-1], "the pilot ended"
            return "".join(lines)
        done = subprocess.run([*self._shell, line], capture_output=True, **self._options)
        assert done.returncode == 0, (line, done.stdout, done.stderr)
        return done.stdout

    def edit(self, diff):
        title, *lines = diff.splitlines(keepends=True)
        path = self.folder / title.removeprefix("---").strip()
        before, after = ("".join(x[1:] for x in lines if x[0] != other) for other in "+-")
        assert path.read_text().count(before) == 1, diff
        path.write_text(path.read_text().replace(before, after))

    def follow(self, heading):
        """Do what a section says, and check the output that it shows. Return each line's output."""
        outputs, output = {}, ""
        for language, text in blocks("pilot.md", heading):
            if language == "diff":
                self.edit(text)
            elif language == "text":
                assert text in output, (text, output)
            else:
                for line in typed_lines(text):
                    reloaded = _plan_number() if "-HUP" in line else None
                    outputs[line] = output = self.type(line)
                    if reloaded:
                        wait_for("the new plan", lambda old=reloaded: (_plan_number() or 0) > old)
        return outputs


def _plan_number():
    status = call("GET", f"{_API}/status").json()
    return status["current"]["number"] if status["state"] == "ready" else None


def walk(report):
    """Follow the page's first two sections, and return what there was to see."""
    reader = Reader()
    (reader.folder / "clips").mkdir()
    for name in "clips/film.mp4", "clips/news.mp4", "talk.mp4":
        record(reader.folder / name)
    seen = {"first": reader.follow("Three caches on one machine")}
    privileges = Path(f"/proc/{reader.pilot.pid}/status").read_text()
    seen["capabilities"] = int(re.search(r"CapPrm:\s*(\w+)", privileges)[1], 16)
    ask = "curl -s --interface 127.{}.0.1 -w '%{{redirect_url}}' http://127.0.0.1:8070/x"
    seen["redirects"] = [reader.type(ask.format(number)) for number in (1, 2, 3)]
    token = {"Authorization": f"Bearer {reader.type('cat inventory.pilot/.token').strip()}"}
    seen["caches"] = [
        call("GET", f"{url}/_telcocdn/status", headers=token).json() for url in _CACHES
    ]
    reader.follow("Change it")
    seen["changed"] = json.loads(reader.type(f"curl -s {_API}/status"))
    reader.pilot.send_signal(signal.SIGINT)
    seen["exit"] = reader.pilot.wait()
    return seen
