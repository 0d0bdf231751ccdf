"""The files under deploy/, each checked by its own tool, and then against the running services."""

import json
import os
import re
import shlex
import subprocess
from collections import defaultdict
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

import pytest
import requests
import yaml
from prometheus_client.parser import text_string_to_metric_families

from emulation.system.tools import wait_for
from tests.support.paths import ROOT
from tests.support.ports import free_port
from tests.support.programs import TELCOCDN, TOKEN, call

DEPLOY = ROOT / "deploy"
UNITS, MONITORING = DEPLOY / "systemd", DEPLOY / "monitoring"
ALERT_TESTS = Path(__file__).with_name("alerts_test.yml")
STATUS = "http://172.16.3.1:8090/status"
INSTALLED = "/opt/telcocdn/.venv/bin/telcocdn"


def passes(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.mark.parametrize("name", ["inventory.yaml", "overlay.yaml"])
def test_the_inventories_are_valid(telcocdn, name):
    assert telcocdn("check", DEPLOY / name).status == 0


def test_systemd_accepts_the_units_and_finds_them_confined(systemd_analyze, tmp_path):
    for unit in UNITS.glob("*.service"):
        (tmp_path / unit.name).write_text(unit.read_text().replace(INSTALLED, TELCOCDN[0]))
    units = [*tmp_path.glob("*.service")]
    assert len(units) == 4
    # A key that systemd does not know causes only a warning.
    assert "telcocdn-" not in passes(systemd_analyze, "verify", *units).stderr
    passes(systemd_analyze, "security", "--offline=true", "--threshold=20", *units)


def alerts():
    groups = yaml.safe_load((MONITORING / "alerts.yml").read_text())["groups"]
    return [rule for group in groups for rule in group["rules"]]


def dashboard_queries():
    """Return each query, with Grafana's variables filled in, and its legend."""
    dashboard = json.loads((MONITORING / "dashboard.json").read_text())
    targets = [target for panel in dashboard["panels"] for target in panel.get("targets", [])]
    queries = [(target["expr"], target.get("legendFormat", "")) for target in targets]
    for variable in dashboard["templating"]["list"]:
        if listing := re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]):
            queries.append((listing[1], f"{{{{{listing[2]}}}}}"))
    return [(q.replace("$__rate_interval", "1m").replace("$site", ".*"), t) for q, t in queries]


def test_prometheus_accepts_the_configuration_and_the_alerts(promtool):
    passes(promtool, "check", "config", MONITORING / "prometheus.yml")
    passes(promtool, "check", "rules", "--lint-fatal", MONITORING / "alerts.yml")


def test_each_alert_fires_when_it_should(promtool):
    passes(promtool, "test", "rules", ALERT_TESTS)
    names = {rule["alert"] for rule in alerts()}
    assert set(re.findall(r"Telcocdn\w+", ALERT_TESTS.read_text())) == names
    assert set(re.findall(r"Telcocdn\w+", (ROOT / "docs/monitoring.md").read_text())) == names


def test_the_dashboards_queries_parse(promtool, tmp_path):
    rules = [{"record": f"q{n}", "expr": query} for n, (query, _) in enumerate(dashboard_queries())]
    (path := tmp_path / "rules.yml").write_text(
        json.dumps({"groups": [{"name": "all", "rules": rules}]})
    )
    passes(promtool, "check", "rules", path)


class Machine(ExitStack):
    """The example on one machine: its addresses move to loopback, and its paths into a folder."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self._port = folder, cache(lambda _: free_port())
        self._environment = os.environ | {f"OVS_{k}DIR": str(folder) for k in ("RUN", "LOG", "DB")}
        self._processes = []
        (folder / "etc/telcocdn").mkdir(parents=True)
        files = {path.name: path for path in [*UNITS.glob("*.env"), DEPLOY / "network.yaml"]}
        for name, path in (files | {"inventory.yaml": DEPLOY / "overlay.yaml"}).items():
            (folder / "etc/telcocdn" / name).write_text(self.moved(path.read_text()))
        (folder / "etc/telcocdn/token.env").write_text(f"TELCOCDN_TOKEN={TOKEN}\n")

    def moved(self, text):
        text = re.sub(r"\b\d+((?:\.\d+){3})", r"127\1", text)
        text = re.sub(r"\b(80\d0|6653)\b", lambda port: str(self._port(port[0])), text)
        return re.sub(r"/(etc|var|srv)/", rf"{self.folder}/\1/", text)

    def _start(self, *command, **variables):
        process = self.enter_context(subprocess.Popen(command, env=self._environment | variables))
        self.callback(process.terminate)
        self._processes.append(process)
        return process

    def start_unit(self, name, edit=str):
        """Start a unit's command as systemd would. Return a function that reloads it."""
        text = self.moved((UNITS / f"telcocdn-{name}.service").read_text()).replace("\\\n", " ")
        settings = defaultdict(list)
        for key, value in re.findall(r"(?m)^(\w+)=(.*)", text):
            settings[key].append(value)
        variables = dict(each.strip('"').split("=", 1) for each in settings["Environment"])
        for path in settings["EnvironmentFile"]:
            variables |= re.findall(r"(?m)^(\w+)=(.*)", edit(Path(path).read_text()))

        def words(key):
            """`${NAME}` is one word, and `$NAME` is split."""
            line = re.sub(r"\$\{(\w+)\}", lambda m: shlex.quote(variables[m[1]]), settings[key][0])
            return shlex.split(re.sub(r"\$(\w+)", lambda m: variables[m[1]], line))

        program, *arguments = map(edit, words("ExecStart"))
        assert program == INSTALLED
        for written in (word for word in arguments if "/var/lib/" in word):
            assert Path(written).name == edit(*settings["StateDirectory"])
            Path(written).mkdir(parents=True)
        variables.pop("NUMBA_CACHE_DIR", None)  # Compiling the planner again takes a minute.
        variables["MAINPID"] = str(self._start(*TELCOCDN, *arguments, **variables).pid)
        return lambda: passes(*words("ExecReload"))

    def stop_unit(self, name):
        [process] = [each for each in self._processes if name in each.args]
        self._processes.remove(process)
        process.terminate()
        assert process.wait() == 0

    def start_switches(self, ovs_vswitchd, controller):
        """Start the two switches of overlay.yaml, with ports that exist only in memory."""
        passes("ovsdb-tool", "create", database := self.folder / "conf.db")
        self._start("ovsdb-server", database, f"--remote=punix:{self.folder}/db.sock", "-voff")
        self._start(
            ovs_vswitchd,
            "--enable-dummy=override",
            "--disable-system",
            "--disable-system-route",
            "-voff",
        )
        words = "ovs-vsctl --retry --timeout=60 init"
        for n, trunk, end in (1, 101, "pstream=punix"), (2, 100, "stream=unix"):
            words += f" -- add-br s{n} -- set bridge s{n} other-config:datapath-id={n:016x}"
            words += f" other-config:disable-in-band=true -- set-controller s{n} tcp:{controller}"
            for port in 1, trunk:
                words += f" -- add-port s{n} p{n}-{port} -- set interface p{n}-{port} type=dummy"
                words += f" ofport_request={port}"
            words += f" options:{end}:{self.folder}/cable"
        passes(*words.split(), env=self._environment)

    def get(self, url):
        def answer():
            assert all(process.poll() is None for process in self._processes)
            with suppress(requests.ConnectionError):
                return [call("GET", self.moved(url))]

        return wait_for(url, answer)[0]

    def scrape(self):
        """Return the labels of each metric's series, as Prometheus would store them."""
        series = defaultdict(list)
        for job in yaml.safe_load((MONITORING / "prometheus.yml").read_text())["scrape_configs"]:
            for group in job["static_configs"]:
                [target] = group["targets"]
                added = {"job": job["job_name"], "instance": target, **group.get("labels", {})}
                page = self.get(f"http://{target}{job.get('metrics_path', '/metrics')}")
                series["up"].append(added)
                for family in text_string_to_metric_families(page.text):
                    for sample in family.samples:
                        assert not sample.labels.keys() & added.keys()
                        series[sample.name].append(sample.labels | added)
        return series


def unexported(series, query, caption):
    """Return the selectors in a query that select nothing, and the labels that it misses."""
    grouped = " ".join(re.findall(r"\b(?:by|on|without) \((.*?)\)", query))
    joined = set(re.findall(r'"(\w+)", "", "\w+"', query))
    used = {*re.findall(r"\w+", grouped), *re.findall(r"\{\{(?: \$labels\.)?(\w+)", caption)}
    selectors = re.findall(r"\b(telcocdn_\w+|up)\b(\{.*?\})?", query)
    assert selectors
    missing, present = [], joined
    for name, matchers in selectors:
        selected = series[name]
        for label, operator, value in re.findall(r'(\w+)(=~|!=|=)"(.*?)"', matchers):
            pattern = value if operator == "=~" else re.escape(value)
            selected = [
                each for each in selected if label in each and re.fullmatch(pattern, each[label])
            ]
        missing += [name + matchers] * (not selected)
        present = present.union(*selected)
    return [*missing, *(used - present)]


@pytest.mark.thorough
def test_the_units_commands_serve_reload_and_export_what_is_monitored(
    ovs_vswitchd, packaged, tmp_path_factory
):
    def in_the_east(text):
        text = text.replace("west", "east").replace("telcocdn-cache", "east")
        return text.replace("127.1.0.2", "127.2.0.2").replace("127.16.1.2", "127.16.2.2")

    with Machine(tmp_path_factory.mktemp("m")) as machine:  # A socket's path must be short.
        (machine.folder / "srv").mkdir()
        (machine.folder / "srv/telcocdn").symlink_to(packaged)
        switches = machine.moved("OPTIONS=--openflow-port 6653 ")
        reloads = [machine.start_unit(name) for name in ("origin", "cache", "steer")]
        reloads += [
            machine.start_unit("cache", in_the_east),
            machine.start_unit("controller", lambda text: text.replace("OPTIONS=", switches)),
        ]
        machine.get(STATUS)  # A switch that is refused backs off.
        machine.start_switches(ovs_vswitchd, machine.moved("127.0.0.1:6653"))

        def is_ready():
            status = machine.get(STATUS).json()
            return (status["state"], status["health"]) == ("ready", "healthy")

        wait_for("the rollout", is_ready)
        wait_for("the steering", lambda: machine.get("http://10.3.0.2:8070/film/manifest.mpd").ok)
        for reload in reloads:
            reload()
        wait_for("the reload", lambda: "files are reloaded" in machine.get(STATUS).text)
        wait_for("the new loop", is_ready)
        assert machine.get("http://10.3.0.2:8070/film/0/1.m4s").ok

        # Failures have series only once there has been one.
        machine.stop_unit("origin")
        assert machine.get("http://10.1.0.2:8080/other/manifest.mpd").status_code == 502
        wait_for("the links' load", lambda: machine.scrape()["telcocdn_link_bytes_per_second"])
        series = machine.scrape()

    queries = dashboard_queries() + [(r["expr"], r["annotations"]["summary"]) for r in alerts()]
    assert {
        query: lack for query, text in queries if (lack := unexported(series, query, text))
    } == {}
    assert unexported(series, 'sum by (cite) (telcocdn_health{health="ill"})', "") == [
        'telcocdn_health{health="ill"}',
        "cite",
    ]
