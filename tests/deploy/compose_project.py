"""A stand-in for `docker-compose up`, on machines that are network namespaces around one router."""

from contextlib import suppress
from itertools import count, pairwise
from pathlib import Path

from emulation.system.isolation import WORK
from emulation.system.namespaces import entered
from emulation.system.tools import run, wait_for
from telcocdn.errors import RunError
from tests.deploy.containers import Container

_ROUTER = "192.0.2.1"
_BRIDGED = "192.0.2.2"
"""The address of a container that does not use its machine's network."""
_OBEYED = {"command", "environment", "init", "network_mode", "ports", "privileged", "volumes"}
_NOT_TRIED = {"build", "image", "profiles", "restart", "stop_grace_period"}


class Project:
    """`services` are as `docker-compose config` prints them. The caller's network is the router."""

    def __init__(self, image, services):
        self._image, self._services, self._numbers = image, services, count()
        self._machines, self.running = {}, {}
        run("sysctl", "-qw", "net.ipv4.ip_forward=1")
        run("ip", "address", "add", _ROUTER, "dev", "lo")

    def machine(self, *addresses):
        """Return the network namespace that has these addresses, and make it if there is none."""
        if addresses not in self._machines:
            name = f"machine{next(self._numbers)}"
            network = WORK / name / "ns/net"
            network.parent.mkdir(parents=True)
            network.touch()
            run("unshare", f"--net={network}", "true")
            near = [f"link add {name} up type veth peer name eth0 netns {network}"]
            near += [f"route add {address} dev {name}" for address in addresses]
            far = ["link set lo up", "link set eth0 up"]
            far += [f"address add {address} dev eth0" for address in addresses]
            far += [f"route add default via {_ROUTER} dev eth0 onlink"]
            run("ip", "-batch", "-", stdin="\n".join(near))
            run("nsenter", f"--net={network}", "ip", "-batch", "-", stdin="\n".join(far))
            self._machines[addresses] = network
        return self._machines[addresses]

    def at(self, address):
        """Return a context in which new sockets are those of the machine with an address."""
        return entered(self.machine(address).parents[1], "net")

    def command(self, name):
        return [str(word) for word in self._services[name]["command"]]

    def addresses(self, name):
        if self._services[name].get("network_mode") != "host":
            return [_BRIDGED]
        return [value for option, value in pairwise(self.command(name)) if option == "--host"]

    def published(self, name, address):
        """Return where Docker would forward the connections to an address and port of the host."""
        [port] = [each for each in self._services[name]["ports"] if each.startswith(f"{address}:")]
        return f"{_BRIDGED}:{port.rpartition(':')[2].removesuffix('/tcp')}"

    def up(self, name, *more):
        """Start a new container for a service, with `more` after its command."""
        service = self._services[name]
        assert service.keys() <= _OBEYED | _NOT_TRIED, f"{name} has a key that is new here"
        volumes = []
        for source, target, mode in (each.split(":") for each in service.get("volumes", ())):
            folder = Path(WORK, "volumes", source)  # A path of the host's is absolute.
            folder.mkdir(parents=True, exist_ok=True)
            volumes.append((folder, target, mode))
        self.running[name] = Container(
            self._image,
            [*self._image.entrypoint, *self.command(name), *more],
            self.machine(*self.addresses(name)),
            environment={k: v for k, v in service.get("environment", {}).items() if v is not None},
            volumes=volumes,
            init=service.get("init", False),
            privileged=service.get("privileged", False),
        )
        return self.running[name]

    def down(self):
        """Stop all containers, the last one first, and return their exit statuses."""
        return {name: self.running.pop(name).stop() for name in reversed([*self.running])}

    def run(self, address, *words, **options):
        """Start the image on the machine with an address, as `docker run --network host` would."""
        command = [*self._image.entrypoint, *(words or self._image.command)]
        return Container(self._image, command, self.machine(address), **options)

    def wait_for(self, what, check):
        def checked():
            for container in self.running.values():
                container.check()
            with suppress(OSError):
                return check()

        try:
            return wait_for(what, checked, 300)
        except RunError as error:
            logs = [f"{name}:\n{each.log()}" for name, each in self.running.items()]
            raise RunError("\n".join([str(error), *logs])) from None
