"""A warm transcoder process. It takes jobs on standard input and ends when that closes."""

import pickle
import signal
import sys
import time

from dash_server.transcoding.codec import transcode
from dash_server.transcoding.mp4 import MediaError


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    jobs, results = sys.stdin.buffer, sys.stdout.buffer

    def reply(result: object) -> None:
        data = pickle.dumps(result)
        results.write(len(data).to_bytes(8) + data)
        results.flush()

    try:
        reply("ready")
        while True:
            job, started = pickle.load(jobs), time.process_time()
            try:
                reply((transcode(*job), time.process_time() - started))
            except MediaError as error:
                reply(error)
    except (EOFError, BrokenPipeError, pickle.UnpicklingError):
        return


if __name__ == "__main__":
    main()
