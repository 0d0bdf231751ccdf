"""Linux's ways to use a file only if that needs no disk. Python offers neither."""

import ctypes
import mmap
import os

_OPENAT2, _CACHESTAT, _AT_FDCWD, _RESOLVE_CACHED = 437, 451, -100, 0x20

_libc = ctypes.PyDLL(None)  # No call here waits, so none gives up the interpreter's lock.
_syscall, _mmap, _mincore, _munmap = _libc.syscall, _libc.mmap, _libc.mincore, _libc.munmap
_size, _address, _long = ctypes.c_size_t, ctypes.c_void_p, ctypes.c_long
_syscall.argtypes = _long, _long, _address, _address, _size
_mmap.argtypes, _mmap.restype = (_address, _size, *[ctypes.c_int] * 3, _long), _long
_mincore.argtypes, _munmap.argtypes = (_long, _size, _address), (_long, _size)

_HOW = (ctypes.c_uint64 * 3)(os.O_RDONLY | os.O_CLOEXEC | os.O_NOATIME, 0, _RESOLVE_CACHED)
_HOW_ADDRESS, _HOW_BYTES = ctypes.addressof(_HOW), ctypes.sizeof(_HOW)
_SPAN, _COUNTS = (ctypes.c_uint64 * 2)(), (ctypes.c_uint64 * 5)()
_PAGES = bytearray(2**14)
_PAGES_ADDRESS = ctypes.addressof(ctypes.c_char.from_buffer(_PAGES))


def open_cached(path: bytes) -> int:
    """Return a descriptor if the kernel has the whole path in memory, and otherwise -1.

    That is always so before Linux 5.12, and for another user's file.
    """
    descriptor: int = _syscall(_OPENAT2, _AT_FDCWD, path, _HOW_ADDRESS, _HOW_BYTES)
    return descriptor


def is_cached(descriptor: int, start: int, end: int) -> bool:
    """Say whether a span of a file, of at most 64 MiB, is all in memory."""
    start -= start % mmap.PAGESIZE
    length = end - start
    if (pages := -(-length // mmap.PAGESIZE)) > len(_PAGES):
        return False
    _SPAN[0], _SPAN[1] = start, length
    if not _syscall(_CACHESTAT, descriptor, _SPAN, _COUNTS, 0):  # Linux has it since 6.5.
        return bool(_COUNTS[0] >= pages)
    if (address := _mmap(None, length, mmap.PROT_READ, mmap.MAP_SHARED, descriptor, start)) == -1:
        return False
    failed = _mincore(address, length, _PAGES_ADDRESS)
    _munmap(address, length)
    return not failed and _PAGES.find(0, 0, pages) < 0
