"""A warm transcoder process. It takes jobs from its parent's socket, and ends when that closes."""

import pickle
import signal
import socket
import time

from dash_server.child_process import framed
from dash_server.transcoding.codec import transcode
from dash_server.transcoding.mp4 import MediaError


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = socket.socket(fileno=0)
    jobs = parent.makefile("rb")

    def reply(result: object) -> None:
        parent.sendall(framed(result))

    try:
        reply("ready")
        while True:
            job, started = pickle.load(jobs), time.process_time()
            try:
                reply((transcode(*job), time.process_time() - started))
            except MediaError as error:
                reply(error)
    except (EOFError, ConnectionError, pickle.UnpicklingError):
        return


if __name__ == "__main__":
    main()
