"""The pilot: a whole deployment on loopback, as the real commands in child processes."""

import ctypes
import fcntl
import os
import secrets
import shlex
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

import requests

from emulation.system.tools import tool_environment, wait_for
from telcocdn.cli.commands import checked_inventory
from telcocdn.cli.options import TOKEN_VARIABLE, control_token, is_loopback, warn
from telcocdn.errors import InputError, RunError, TelcoCDNError, at
from telcocdn.formats.inventory import Inventory
from telcocdn.formats.inventory.equipment import CacheEntry
from telcocdn.formats.inventory.schema import Mode
from telcocdn.formats.manifests.steering import STEERING_PATH, pathway
from telcocdn.model.units import SIZE
from telcocdn.progress import Report, show_progress

_HOST = "127.0.0.1"
_STEERING_URL = f"http://{_HOST}:8070"
_POLL_S = 0.1
_PATIENCE_S = 120
_STOP_S = 10
_VIDEOS_SHOWN = 5
_PR_SET_PDEATHSIG = 1


class Service(NamedTuple):
    """One `telcocdn` command of a deployment, and where it listens."""

    title: str
    name: str
    """Of its files in the pilot's folder."""
    arguments: tuple[object, ...]
    hosts: tuple[str, ...]
    port: int

    @property
    def words(self) -> list[str]:
        hosts = [word for host in self.hosts for word in ("--host", host)]
        return [*map(str, self.arguments), *hosts, "--port", str(self.port)]

    @property
    def addresses(self) -> set[tuple[str, int]]:
        return {(_HOST if host == "localhost" else host, self.port) for host in self.hosts}

    def is_listening(self) -> bool:
        with suppress(OSError), socket.create_connection((self.hosts[-1], self.port), timeout=1):
            return True
        return False


class Deployment(NamedTuple):
    """The services that an inventory calls for."""

    inventory: Inventory
    servers: list[Service]
    """The origin and the caches."""
    controller: Service
    steering: Service

    @property
    def services(self) -> list[Service]:
        return [*self.servers, self.controller, self.steering]

    @property
    def steering_url(self) -> str:
        return self.inventory.steering.url if self.inventory.steering else _STEERING_URL


class _Stopped(Exception):
    """The user has asked the pilot to end."""


class Children:
    """The supervisor of the services' processes, none of which outlives this one."""

    def __init__(self, folder: Path, token: str) -> None:
        self.running: dict[Service, subprocess.Popen[bytes]] = {}
        self._folder, self._environment = folder, tool_environment() | {TOKEN_VARIABLE: token}

    def _log(self, service: Service) -> Path:
        return self._folder / f"{service.name}.log"

    def start(self, service: Service) -> None:
        print(f"+ telcocdn {shlex.join(service.words)}", flush=True)
        with self._log(service).open("wb") as log:
            self.running[service] = subprocess.Popen(
                [sys.executable, "-P", "-m", "telcocdn", *service.words],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=self._environment,
                start_new_session=True,  # The terminal's signals reach us alone.
                preexec_fn=partial(_end_with, os.getpid(), ctypes.CDLL(None).prctl),
            )

    def check(self) -> None:
        """Fail, with the end of its log, if a service has died."""
        for service, process in self.running.items():
            if (status := process.poll()) is not None:
                how = f"by signal {-status}" if status < 0 else f"with status {status}"
                log = self._log(service)
                last = log.read_text(errors="replace").splitlines()[-10:]
                raise RunError("\n  ".join([f"{service.title} ended {how}; see {log}", *last]))

    def stop(self, services: Iterable[Service]) -> None:
        stopping = [self.running.pop(service) for service in [*services]]
        for process in stopping:
            process.terminate()
        for process in stopping:
            try:
                process.wait(_STOP_S)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


def _end_with(parent: int, prctl: Callable[..., int]) -> None:
    """Have the kernel send this process SIGTERM when its parent dies, however that happens."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGTERM))
    if os.getppid() != parent:
        os._exit(1)


class Pilot:
    """The command `telcocdn pilot`: it starts the services, reloads them and stops them."""

    _children: Children

    def __init__(self, path: Path, content: Path, api_port: int, origin_port: int) -> None:
        self._path, self._content = path, content
        self._api_port, self._origin_port = api_port, origin_port
        self._api = f"http://{_HOST}:{api_port}"
        self._folder = path.parent / f"{path.stem}.pilot"
        self._http = requests.Session()
        self._http.trust_env = False
        self._terminals = set(filter(os.isatty, range(3)))
        self._must_stop = self._must_reload = False

    def run(self) -> None:
        """Return on SIGINT or SIGTERM, or when the terminal closes."""
        with ExitStack() as stack, suppress(_Stopped):
            for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
                stack.callback(signal.signal, number, signal.signal(number, self._on_signal))
            deployment = self._read()
            token = stack.enter_context(_claimed(self._folder))
            _check_ports(deployment.services, [])
            stack.enter_context(self._http).headers["Authorization"] = f"Bearer {token}"
            self._children = Children(self._folder, token)
            stack.callback(self._children.stop, self._children.running)

            self._start(*deployment.servers)
            self._start(deployment.controller)
            with show_progress() as report:
                self._wait_for_plan(report)
            # Started last, its first table already has every cache.
            self._start(deployment.steering)
            self._wait_for(
                "the steering table", partial(self._get, deployment.steering_url + STEERING_PATH)
            )
            self._introduce(deployment)
            while True:
                self._pause()
                if self._must_reload:
                    self._must_reload = False
                    self._reload()

    def _on_signal(self, number: int, frame: object) -> None:
        # A terminal that closes sends SIGHUP too.
        if number == signal.SIGHUP and all(map(os.isatty, self._terminals)):
            self._must_reload = True
        else:
            self._must_stop = True

    def _check(self) -> None:
        if self._must_stop:
            raise _Stopped
        self._children.check()

    def _pause(self) -> None:
        time.sleep(_POLL_S)
        self._check()

    def _wait_for(self, what: str, condition: Callable[[], object]) -> None:
        def checked() -> object:
            self._check()
            return condition()

        wait_for(what, checked, _PATIENCE_S)

    def _get(self, url: str) -> dict[str, Any]:
        """Return a service's answer, which is empty while it has none."""
        with suppress(requests.RequestException):
            if (response := self._http.get(url, timeout=_STOP_S)).ok:
                return dict(response.json())
        return {}

    def _read(self) -> Deployment:
        inventory, folder = checked_inventory(self._path), self._folder
        with at(self._path):
            if inventory.forwarding is not Mode.NONE:
                raise InputError("forwarding: a pilot has no switches, and runs only `none`")
            caches = [
                self._cache(inventory, site, each)
                for site, listed in inventory.caches.items()
                for each in listed
            ]
            with at("steering.url"):
                steering = _listener(
                    inventory.steering.url if inventory.steering else _STEERING_URL
                )
        _check_content(inventory, self._content)
        origin = "origin", self._content
        control = "controller", self._path, "--state", folder / "controller"
        steer = "steer", "--controller", self._api, "--state", folder / "steer"
        return Deployment(
            inventory,
            [Service("the origin", "origin", origin, (_HOST,), self._origin_port), *caches],
            Service("the controller", "controller", control, (_HOST,), self._api_port),
            Service("the steering service", "steer", steer, *steering),
        )

    def _cache(self, inventory: Inventory, number: int, cache: CacheEntry) -> Service:
        site = inventory.scenario.topology.sites[number]
        name = f"cache-{pathway(cache.label)}"
        share = cache.weight / sum(each.weight for each in inventory.caches[number])
        arguments = (
            *("cache", "--site", site.name, "--origin", f"http://{_HOST}:{self._origin_port}"),
            *("--store", self._folder / name, "--storage", SIZE.exact(site.storage_bytes * share)),
            *("--cores", f"{site.cores * share:g}"),
        )
        with at(f"sites.{site.name}"):
            listener = _listener(cache.url, cache.control_url, cache.viewer_url)
        return Service(f"the cache at {cache.label}", name, arguments, *listener)

    def _start(self, *services: Service) -> None:
        for service in services:
            self._children.start(service)
        for service in services:
            self._wait_for(service.title, service.is_listening)

    def _wait_for_plan(self, report: Report) -> None:
        """Wait without a limit: the planner has its own, and a fill may rightly take hours."""
        while True:
            self._pause()
            status = self._get(f"{self._api}/status")
            if (state := status.get("state")) == "failed":
                raise RunError("\n  ".join(["the first plan failed:", *status["errors"][-5:]]))
            if state == "ready" and status["health"] == "healthy":
                return
            if state == "ready":
                report(f"Waiting: {status['reasons'][0]}", None)
            elif status.get("segments"):
                report("Filling the caches", status["segments_done"] / status["segments"])
            else:
                report("Planning", None)

    def _introduce(self, deployment: Deployment) -> None:
        inventory, folder = deployment.inventory, shlex.quote(str(self._folder))
        videos = inventory.scenario.catalog.videos
        urls = [deployment.steering_url + inventory.manifest_path(video) for video in videos]
        lines = ["The pilot is ready. Ctrl-C ends it."]
        lines += [f"  Video      {url}" for url in urls[:_VIDEOS_SHOWN]]
        if len(urls) > _VIDEOS_SHOWN:
            lines.append(f"             and {len(urls) - _VIDEOS_SHOWN:,} more")
        lines += [f"  Dashboard  {self._api}/", f"  Logs       {folder}/*.log"]
        if not control_token():
            lines.append(f"  Token      export {TOKEN_VARIABLE}=$(cat {folder}/.token)")
        lines.append(f"  Reload     kill -HUP $(cat {folder}/pid)")
        print(*lines, f"Next: telcocdn play {shlex.quote(urls[0])}", sep="\n", flush=True)

    def _reload(self) -> None:
        """Bring the services in line with the files. After a bad file, leave all as they are."""
        running = self._children.running
        try:
            wanted = (deployment := self._read()).services
            _check_ports(wanted, running)
        except TelcoCDNError as error:
            warn(f"not reloaded: {error}")
            return
        for service, process in running.items():
            if service in wanted and service != deployment.controller:
                process.send_signal(signal.SIGHUP)
        # One at a time, so that the other caches can take the viewers of one that restarts.
        for service in wanted:
            if service not in running:
                self._children.stop(
                    old
                    for old in running
                    if old.name == service.name or old.addresses & service.addresses
                )
                self._start(service)
        # Unlike SIGHUP, the request is answered with the outcome.
        try:
            response = self._http.post(f"{self._api}/reload", timeout=_PATIENCE_S)
            response.raise_for_status()
        except requests.RequestException as error:
            cause = error if error.response is None else error.response.text.strip()
            warn(f"the controller has not reloaded: {cause}")
            return
        self._children.stop(service for service in running if service not in wanted)
        print(f"Reloaded {self._path}.", flush=True)


def _listener(*urls: str) -> tuple[tuple[str, ...], int]:
    """Return the addresses and the port on which a server must listen to answer at its URLs."""
    hosts: dict[str, None] = {}
    ports = set()
    for url in urls:
        parts = urlsplit(url)
        if not is_loopback(host := parts.hostname or ""):
            raise InputError(
                f"{host} is not a loopback address; a pilot runs on this machine alone, so use "
                "one like 127.0.0.11, or start each service on its own machine"
            )
        if parts.scheme != "http" or parts.path or parts.username:
            raise InputError(f"a pilot serves plain HTTP at URLs like http://{_HOST}:8080")
        hosts[host] = None
        ports.add(parts.port or 80)
    if len(ports) > 1:
        raise InputError("in a pilot, all URLs of a cache must have the same port")
    return tuple(hosts), ports.pop()


def _check_content(inventory: Inventory, content: Path) -> None:
    if not content.is_dir():
        raise InputError(f"{content}: no such folder")
    for video in inventory.scenario.catalog.videos:
        path = content / unquote(urlsplit(inventory.manifest_path(video)).path).lstrip("/")
        if not os.access(path, os.R_OK):
            raise InputError(
                f"{path}: cannot be read, but the catalog has the video {video.name!r}; "
                "give the folder that the catalog was made from"
            )


def _check_ports(wanted: Iterable[Service], running: Iterable[Service]) -> None:
    """Refuse a taken port now, or another program's answers would pass for a service's."""
    ours = {address for service in running for address in service.addresses}
    users: dict[tuple[str, int], Service] = {}
    cures = {"origin": "give --origin-port another", "controller": "give --port another"}
    for service in wanted:
        for host, port in service.addresses:
            if (first := users.setdefault((host, port), service)) != service:
                raise InputError(f"{first.title} and {service.title} both have {host} port {port}")
            if (host, port) in ours:
                continue
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            try:
                socket.create_server((host, port), family=family).close()
            except OSError as error:
                raise RunError(
                    f"{service.title} cannot listen on {host} port {port}: "
                    f"{os.strerror(error.errno or 0)}; "
                    + cures.get(service.name, "give it another URL in the inventory")
                ) from None


@contextmanager
def _claimed(folder: Path) -> Iterator[str]:
    """Hold the pilot's folder, with this process's id in it, and yield the token."""
    with ExitStack() as stack:
        try:
            folder.mkdir(mode=0o700, exist_ok=True)
            pid_file = stack.enter_context((folder / "pid").open("a"))
            fcntl.flock(pid_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            stack.callback(pid_file.truncate, 0)
            pid_file.truncate(0)
            print(os.getpid(), file=pid_file, flush=True)
            token = control_token() or _kept_token(folder)
        except BlockingIOError:
            raise RunError(f"{folder}: another pilot is using it; end that one first") from None
        except OSError as error:
            raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
        yield token


def _kept_token(folder: Path) -> str:
    """Return the folder's token, which is made on first use and readable by its owner alone."""
    # The origin hides a file whose name starts with a dot, should this folder be in its own.
    descriptor = os.open(folder / ".token", os.O_RDWR | os.O_CREAT, 0o600)
    with os.fdopen(descriptor, "r+") as file:
        if not (token := file.read().strip()):
            print(token := secrets.token_hex(16), file=file)
    return token
