"""A private certificate authority, and the certificates that it issues to a test's servers."""

import secrets
import subprocess
from ipaddress import ip_address
from pathlib import Path

_KEYS = {"ec": ["ec", "-pkeyopt", "ec_paramgen_curve:P-256"], "rsa": ["rsa:2048"]}


def _alternative_name(host):
    try:
        return f"IP:{ip_address(host)}"
    except ValueError:
        return f"DNS:{host}"


class Authority:
    """An authority whose files are in `folder`. Clients trust the one at `path`."""

    def __init__(self, folder):
        self._folder = Path(folder)
        self._folder.mkdir(parents=True, exist_ok=True)
        self.path, self._key = self._folder / "authority.pem", self._folder / "authority.key"
        extensions = "basicConstraints=critical,CA:TRUE", "keyUsage=critical,keyCertSign"
        _write(f"authority {secrets.token_hex(4)}", self.path, self._key, "ec", extensions)

    def issue(self, name, *hosts, key_type="ec"):
        """Write a certificate for addresses or names, and its key. Return the two paths.

        A name that was issued before gets the same paths, with a new key and serial number.
        """
        paths = self._folder / f"{name}.pem", self._folder / f"{name}.key"
        names = ",".join(map(_alternative_name, hosts or ["127.0.0.1"]))
        extensions = "basicConstraints=CA:FALSE", f"subjectAltName={names}"
        _write(name, *paths, key_type, extensions, "-CA", self.path, "-CAkey", self._key)
        return paths


def _write(name, certificate, key, key_type, extensions, *signer):
    command = ["openssl", "req", "-config", "/dev/null", "-x509", "-days", "2", "-noenc", *signer]
    command += ["-subj", f"/CN={name}", "-newkey", *_KEYS[key_type]]
    command += ["-out", certificate, "-keyout", key]
    for extension in extensions:
        command += ["-addext", extension]
    subprocess.run(command, check=True, capture_output=True)
