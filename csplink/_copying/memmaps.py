"""A `numpy.memmap`, or a view of one, arrives as a view of the same file."""

import importlib
import mmap
import os
import pickle
import socket
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

_INSTEAD = "so writes would be lost; send numpy.array(it) for a copy"


class Region(NamedTuple):
    host: str
    path: str
    inode: int
    offset: int
    size: int


_MAPPED: WeakValueDictionary[Region, Any] = WeakValueDictionary()  # each takes a file descriptor


def _whole(array: Any, numpy: Any) -> Any:
    """The memmap that *array* is a view of, or None."""
    while array is not None:
        base = array.obj if type(array) is memoryview else getattr(array, "base", None)
        if isinstance(array, numpy.memmap) and isinstance(base, mmap.mmap):
            return array
        array = base
    return None


def reduce(array: Any, numpy: Any) -> Any:
    whole = _whole(array, numpy)
    if whole is None or whole.mode == "c" or not array.size:  # "c" asks for private writes
        return NotImplemented
    kind = type(array)
    plain = kind in (numpy.ndarray, numpy.memmap, numpy.recarray, numpy.matrix)
    if whole.mode == "r":
        copy = _read_only, (pickle.dumps(array, pickle.HIGHEST_PROTOCOL),)
        return copy if plain else NotImplemented
    if not plain:
        raise TypeError(f"a {kind.__name__} cannot share the file of its memmap, {_INSTEAD}")
    path = os.fspath(whole.filename or "")
    if not os.path.exists(path) or (file := os.stat(path)).st_size != whole.base.size():
        raise TypeError(f"the file of a memmap has no name or is gone, {_INSTEAD}")
    region = Region(socket.gethostname(), path, file.st_ino, whole.offset, whole.nbytes)
    start = array.ctypes.data - whole.ctypes.data
    layout = array.shape, array.dtype, start, array.strides
    return _view, (region, kind, layout, array.flags.writeable)


def _read_only(data: bytes) -> Any:
    array = pickle.loads(data)
    array.flags.writeable = False
    return array


def _view(region: Region, kind: Any, layout: tuple[Any, ...], writeable: bool) -> Any:
    numpy = importlib.import_module("numpy")
    if region.host != socket.gethostname():  # hosts would overwrite each other's pages
        raise OSError(f"the memmap of {region.path} is on the host {region.host}, {_INSTEAD}")
    if (whole := _MAPPED.get(region)) is None:
        if os.stat(region.path).st_ino != region.inode:
            raise OSError(f"the memmap's file {region.path} has been replaced, {_INSTEAD}")
        whole = numpy.memmap(region.path, numpy.uint8, "r+", region.offset, (region.size,))
        _MAPPED[region] = whole
    shape, dtype, start, strides = layout
    array = numpy.ndarray.__new__(kind, shape, dtype, whole, start, strides)
    if kind is numpy.memmap:
        array.__array_finalize__(whole)
    array.flags.writeable = writeable
    return array
