"""nginx as one process on loopback: the origin in tests, and the peer in benchmarks."""

import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

from emulation.system.tools import wait_for
from tests.support.ports import free_port, is_listening

TOOLS = Path(sys.prefix, "tools")  # scripts/test-tools fills it
NGINX = shutil.which("nginx", path=TOOLS) or shutil.which("nginx")


@contextmanager
def nginx(folder, server, http="access_log access.log plain;", *, workers=0, prefix=()):
    """`server` and `http` are directives for those blocks. `asked()` lists the logged requests."""
    folder.mkdir(parents=True, exist_ok=True)
    port, kinds = free_port(), ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    (folder / "nginx.conf").write_text(f"""
        daemon off; pid nginx.pid; user root;
        master_process {"on" if workers else "off"}; worker_processes {workers or 1};
        events {{ worker_connections 4096; }}
        http {{
            {" ".join(f"{kind}_temp_path {kind};" for kind in kinds)}
            log_format plain '$status $request_uri'; sendfile on; {http}
            server {{ listen 127.0.0.1:{port} reuseport; {server} }}
        }}""")

    def asked():
        return (folder / "access.log").read_text().splitlines()

    with subprocess.Popen([*prefix, NGINX, "-p", folder, "-c", "nginx.conf", "-e", "log"]) as run:
        try:
            wait_for("nginx", lambda: is_listening(port))
            url = f"http://127.0.0.1:{port}"
            yield SimpleNamespace(url=url, port=port, pid=run.pid, asked=asked)
        finally:
            run.terminate()
