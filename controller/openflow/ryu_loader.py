"""The loader of Ryu 4.34. Ryu needs eventlet, so it must load before any thread or socket."""

import logging
import warnings
from importlib import import_module

from telcocdn.errors import RunError


def load_ryu() -> None:
    warnings.filterwarnings("ignore", message=r"\s*Eventlet is deprecated")
    # Eventlet searches every object for locks, and logs a traceback for each of pydantic's proxies.
    logging.disable(logging.ERROR)
    try:
        import_module("ryu")
        import_module("eventlet").monkey_patch()
    except ImportError as error:
        raise RunError(f"{error}; install Ryu with `scripts/set-up ryu`") from None
    finally:
        logging.disable(logging.NOTSET)
    # Ryu imports this name, which eventlet dropped after 0.30, for a server that we never start.
    vars(import_module("eventlet.wsgi")).setdefault("ALREADY_HANDLED", object())
