"""Arrays that start with a snapshot's file and go on in private memory.

A kernel reads such an array like any other, yet the file's pages stay shared between workers, and
the room after them takes memory only where it is written.
"""

import ctypes
import math
import mmap
import os
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from graphexp.engine.snapshot import Snapshot

_MAP_FIXED = 0x10  # The same on Linux and macOS. Python's mmap cannot choose an address.

_map_at = ctypes.CDLL(None, use_errno=True).mmap
_map_at.restype = ctypes.c_void_p
_map_at.argtypes = (ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64)


def blank_array(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Return zeros whose memory goes back to the system as soon as the array is dropped."""
    count = math.prod(shape)
    region = mmap.mmap(-1, max(count * np.dtype(dtype).itemsize, 1), flags=mmap.MAP_PRIVATE)
    return np.frombuffer(region, dtype, count).reshape(shape)


def with_room(snapshot: Snapshot, name: str, rows: int) -> NDArray[Any]:
    """Return one of a snapshot's arrays, lengthened to `rows`. Only the new rows may be written."""
    stored = snapshot.arrays[name]
    array = blank_array((rows, *stored.shape[1:]), stored.dtype)
    shared_bytes = stored.nbytes - stored.nbytes % mmap.PAGESIZE
    if shared_bytes:
        address, descriptor = array.ctypes.data, snapshot.files.descriptor(f"{name}.bin")
        flags = mmap.MAP_SHARED | _MAP_FIXED
        if _map_at(address, shared_bytes, mmap.PROT_READ, flags, descriptor, 0) != address:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    # The file's last page also holds the first new rows, so it is copied.
    last_page = slice(shared_bytes, stored.nbytes)
    array.reshape(-1).view(np.uint8)[last_page] = stored.reshape(-1).view(np.uint8)[last_page]
    return array
