"""A stand-in for `docker build`: the Dockerfile's steps, in a root made by debootstrap."""

import ast
import json
import os
import re
import shlex
import shutil
import ssl
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from string import Template

from emulation.system.isolation import WORK
from emulation.system.tools import run
from tests.deploy.containers import Container, Image, overlay

_SUITES = {"debian:12-slim": "bookworm"}
_LENT = "/mnt"
"""Where a step finds the machine's caches and settings, which are no part of the image."""

# What Debian's slim image adds to a minimal root, as far as installing packages notices.
_SLIM = {
    "usr/sbin/policy-rc.d": "#!/bin/sh\nexit 101\n",
    "etc/dpkg/dpkg.cfg.d/docker": "".join(
        f"path-exclude /usr/share/{name}/*\n" for name in ("doc", "info", "locale", "man")
    ),
    "etc/apt/apt.conf.d/docker": 'Acquire::Languages "none";\n',
    "etc/hosts": "127.0.0.1 localhost\n",
}


@dataclass
class Registries:
    """How this machine gets packages, by its own settings for apt and pip."""

    mirrors: dict[str, str]
    """Debian's, by suite."""
    apt_options: list[str]
    debs: Path
    uv_cache: Path
    authorities: str
    environment: dict[str, str]

    @classmethod
    def of_this_machine(cls):
        listed = run(
            "apt-get", "indextargets", "--format=$(CODENAME) $(REPO_URI)", "Origin: Debian"
        )
        options = run("apt-config", "dump").splitlines()
        debs = shlex.split(run("apt-config", "shell", "DEBS", "Dir::Cache::archives/d"))[0]
        settings = re.findall(
            r"(?m)^(.*?)=(.*)", run(sys.executable, "-m", "pip", "config", "list")
        )

        def pips(name):
            keys = [f"{section}.{name}" for section in (":env:", "install", "global")]
            return next((ast.literal_eval(v) for key in keys for k, v in settings if k == key), "")

        environment = {k: v for k, v in os.environ.items() if k.lower().endswith("_proxy")}
        if index := pips("index-url"):
            environment["PIP_INDEX_URL"] = index
        return cls(
            dict(line.split() for line in listed.splitlines()),
            [line for line in options if re.match(r"Acquire::(Check-|https?::Proxy)", line)],
            Path(debs.removeprefix("DEBS=")),
            Path(run(sys.executable, "-m", "uv", "cache", "dir").strip()),
            pips("cert") or ssl.get_default_verify_paths().cafile,
            environment,
        )

    def lend(self, folder):
        """Put the caches and the settings in a folder, and return the variables that name them."""
        for name, cache in ("debs", self.debs), ("uv", self.uv_cache):
            (folder / name).mkdir(parents=True)
            if cache.is_dir():
                overlay(cache, folder / name)  # So no step can change or delete the machine's.
        shutil.copy(self.authorities, folder / "ca.pem")
        options = (
            f'Dir::Cache::archives "{_LENT}/debs";',
            f'Acquire::https::CAInfo "{_LENT}/ca.pem";',
        )
        (folder / "apt.conf").write_text("\n".join([*self.apt_options, *options, ""]))
        names = {"APT_CONFIG": "apt.conf", "UV_CACHE_DIR": "uv"}
        names |= dict.fromkeys(["PIP_CERT", "SSL_CERT_FILE"], "ca.pem")
        return self.environment | {key: f"{_LENT}/{name}" for key, name in names.items()}


def instructions(dockerfile):
    text = re.sub(r"(?m)^\s*#.*\n", "", dockerfile.read_text()).replace("\\\n", "")
    return [line.split(maxsplit=1) for line in text.splitlines() if line.strip()]


def copy_context(context, target):
    """Copy what .dockerignore lets through."""
    patterns = re.findall(r"(?m)^[^#\s].*", (context / ".dockerignore").read_text())
    assert all(re.fullmatch(r"(\*\*/)?(?:[\w./-]|\*(?!\*))+", each) for each in patterns), patterns
    escaped = "|".join(re.escape(each.rstrip("/")) for each in patterns)
    ignored = re.compile(escaped.replace(r"\*\*/", "(.+/)?").replace(r"\*", "[^/]*"))

    def ignore(folder, names):
        return [n for n in names if ignored.fullmatch(str(Path(folder, n).relative_to(context)))]

    shutil.copytree(context, target, symlinks=True, ignore=ignore, dirs_exist_ok=True)


def _bootstrap(suite, registries, debs, network):
    root, mirrors = WORK / "base", registries.mirrors
    variables = [f"{key}={value}" for key, value in registries.environment.items()]
    options = "--variant=minbase", f"--cache-dir={debs}"
    # With no mirror of Debian's, as on Ubuntu, debootstrap takes its own default.
    mirror = [url for name, url in mirrors.items() if "-" not in name][:1]
    debootstrap = "sh", "-c", 'debootstrap "$@" >&2', "sh", *options, suite, root, *mirror
    run("nsenter", f"--net={network}", "env", *variables, *debootstrap)
    with (root / "etc/apt/sources.list").open("a") as sources:
        for name in sorted(mirrors.keys() & {f"{suite}-updates", f"{suite}-security"}):
            print("deb", mirrors[name], name, "main", file=sources)
    for name, text in _SLIM.items():
        (root / name).write_text(text)
    (root / "usr/sbin/policy-rc.d").chmod(0o755)
    run("find", root / "var/lib/apt/lists", root / "var/cache/apt", "-type", "f", "-delete")
    return Image(root)


def build(context, registries, network):
    """Return the image. Its steps, and nothing else, use the network namespace `network`."""
    (first, base), *steps = instructions(context / "Dockerfile")
    assert first == "FROM"
    lent = WORK / "lent"
    variables = registries.lend(lent)
    volumes = [(each, f"{_LENT}/{each.name}", "rw") for each in lent.iterdir()]
    volumes += [(name, name, "ro") for name in ("/etc/hosts", "/etc/resolv.conf")]
    image = _bootstrap(_SUITES[base], registries, lent / "debs", network)
    for step in steps:
        match step:
            case "WORKDIR", path:
                image.workdir = str(Path(image.workdir, path))
                (image.root / image.workdir[1:]).mkdir(parents=True, exist_ok=True)
            case "ENV", text:
                words = (Template(word).substitute(image.environment) for word in shlex.split(text))
                image.environment = image.environment | dict(word.split("=", 1) for word in words)
            case "COPY", ". .":
                copy_context(context, image.root / image.workdir[1:])
            case "RUN", text:
                command = ["/bin/sh", "-c", text]
                done = Container(image, command, network, environment=variables, volumes=volumes)
                done.output()
                image = replace(image, root=done.root)
            case "ENTRYPOINT", words:
                image.entrypoint = json.loads(words)
            case "CMD", words:
                image.command = json.loads(words)
            case _:
                raise NotImplementedError(f"this builder does not know the step {step}")
    return image
