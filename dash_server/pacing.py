"""The means by which long work shares an event loop with viewers' requests."""

import asyncio
import ctypes
import gc
from functools import lru_cache
from time import perf_counter, thread_time

_SLICE_S = 0.003
_LONG_COLLECTION_S, _MOST_YOUNG, _MOST_PROMOTED = 0.01, 2000, 20_000
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3

_slice_ends_s, _collecting_since_s, _promoted = [0.0], [0.0], [0]


@lru_cache(maxsize=1)
def _turn(loop: asyncio.AbstractEventLoop) -> asyncio.Lock:
    return asyncio.Lock()


async def give_way() -> None:
    """Let waiting requests go first, if background work has had its slice of time.

    Tasks take the slices in turn, so a request waits for one slice however many tasks there are.
    """
    if perf_counter() >= _slice_ends_s[0]:
        async with _turn(asyncio.get_running_loop()):
            await asyncio.sleep(0)
        if _freeze_survivors in gc.callbacks:
            _collect_early()
        _slice_ends_s[0] = perf_counter() + _SLICE_S


async def release_slowly(objects: list[object]) -> None:
    """Free the parts of a large structure one by one, once nothing else refers to them."""
    while objects:
        objects.pop()
        await give_way()


def _collect_early() -> None:
    """Python counts allocations less releases, so it lets a plan that replaces another pile up."""
    if (young := len(gc.get_objects(0))) > _MOST_YOUNG:
        _promoted[0] = 0 if _promoted[0] > _MOST_PROMOTED else _promoted[0] + young
        gc.collect(1 if _promoted[0] else 2)


def _freeze_survivors(phase: str, about: dict[str, int]) -> None:
    if phase == "start":
        _collecting_since_s[0] = thread_time()
    elif about["generation"] == 2 and thread_time() - _collecting_since_s[0] > _LONG_COLLECTION_S:
        gc.freeze()


def tune_process() -> None:
    """Keep the garbage collector's pauses short, and the memory of bodies mapped.

    What survives a long collection is never looked at again. Reference counts still free it, so
    large structures such as plans must have no cycles.
    """
    gc.freeze()
    gc.callbacks.append(_freeze_survivors)
    # glibc would return each body's memory to the kernel, and faulting it in doubles a miss's cost.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 600_000)
        mallopt(_M_TRIM_THRESHOLD, 128 * 10**6)
