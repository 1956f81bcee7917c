"""Arrays over memory that other processes may share.

A `numpy.memmap`, or a view of one, arrives as a view of the same file. Any other is refused, since
it has no name by which the receiver could find the memory. Views of one ordinary array,
if globals hold them, arrive as views of one copy.
"""

import ctypes
import gc
import importlib
import mmap
import os
import pickle
import socket
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from types import SimpleNamespace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, WeakValueDictionary

from .finalisers import is_users

_CONTAINERS = dict, list, tuple, SimpleNamespace
_SEARCHED = 4096  # parts of a global, the nearest first, among which arrays are looked for
_C_DATA: Any = ctypes.Array.__mro__[1]
#: Those beside numpy's arrays.
KINDS = memoryview, mmap.mmap, _C_DATA
_INSTEAD = "send numpy.array(it) for a copy"
_LOST = f"so writes would be lost; {_INSTEAD}"


class Region(NamedTuple):
    host: str
    path: str
    inode: int
    version: tuple[int, int] | None  # of a read-only file, by which another host can tell it
    offset: int
    size: int


_MAPPED: WeakValueDictionary[Region, Any] = WeakValueDictionary()  # each takes a file descriptor
_INODES: WeakKeyDictionary[mmap.mmap, int] = WeakKeyDictionary()  # of the files that were mapped


def _lenders(array: Any) -> Iterator[Any]:
    """*array*, the object whose memory it uses, and so on."""
    while array is not None:
        yield array
        if type(array) is memoryview:
            array = array.obj
        elif isinstance(array, _C_DATA):
            kept = array._objects  # `from_buffer` keeps a view there
            views = kept.values() if type(kept) is dict else [kept]
            view = next((one for one in views if type(one) is memoryview), None)
            array = view if array._b_base_ is None else array._b_base_
        else:
            array = getattr(array, "base", None)


def _is_writable_map(memory: object) -> bool:
    if not isinstance(memory, mmap.mmap):
        return False
    with memoryview(memory) as view:
        return not view.readonly


def reduce_plain(array: Any) -> Any:
    if any(map(_is_writable_map, _lenders(array))):
        raise pickle.PicklingError(
            "it lies in shared memory, so writes would be lost; send the SharedMemory or the"
            " file's name and make the array on the processor, or send a copy"
        )
    return NotImplemented


def reduce_array(array: Any, numpy: Any) -> Any:
    if array.base is None or not array.size:
        return NotImplemented
    maps = (one for one in _lenders(array) if isinstance(one, numpy.memmap))
    whole = next((one for one in maps if isinstance(one.base, mmap.mmap)), None)
    if whole is None:
        return reduce_plain(array)
    if whole.mode == "c":  # which asks for private writes
        return NotImplemented
    kind, read_only = type(array), whole.mode == "r"
    if kind not in (numpy.ndarray, numpy.memmap, numpy.recarray, numpy.matrix):
        if read_only:
            return NotImplemented
        raise TypeError(f"a {kind.__name__} cannot share the file of its memmap, {_LOST}")
    if (file := _file_of(whole)) is None:
        if read_only:
            return _read_only, (pickle.dumps(array, pickle.HIGHEST_PROTOCOL),)
        raise TypeError(f"the file of a memmap has no name or is gone, {_LOST}")
    path, version = os.fspath(whole.filename), _version(file) if read_only else None
    region = Region(socket.gethostname(), path, file.st_ino, version, whole.offset, whole.nbytes)
    start = array.ctypes.data - whole.ctypes.data
    layout = array.shape, array.dtype, start, array.strides
    return _view, (region, kind, layout, array.flags.writeable)


def overlapping(values: Iterable[Any], numpy: Any) -> dict[int, Any]:
    """By their ids, the views that overlap another of the arrays, and whose memory each uses."""
    families: dict[int, dict[int, Any]] = {}
    for one in values:
        if type(one) is numpy.ndarray and one.size and not one.dtype.hasobject:
            whole = one.base if type(one.base) is numpy.ndarray else one
            if whole.flags.forc and whole.flags.writeable and not whole.dtype.hasobject:
                families.setdefault(id(whole), {})[id(one)] = one
    views: dict[int, Any] = {}
    for key, family in families.items():
        reach = 0
        furthest: Any = None
        for low, high, its_id in sorted((*_bounds(one), id(one)) for one in family.values()):
            if low < reach:
                views |= {id(x): x.base for x in (family[its_id], furthest) if id(x) != key}
            if high > reach:
                reach, furthest = high, family[its_id]
    return views


def _bounds(array: Any) -> tuple[int, int]:
    """The addresses between which it lies."""
    spans = [(size - 1) * step for size, step in zip(array.shape, array.strides, strict=True)]
    low = array.ctypes.data + sum(span for span in spans if span < 0)
    return low, low + sum(map(abs, spans)) + array.itemsize


def _parts(thing: Any) -> Iterable[object]:
    if type(thing) is dict:
        return thing.values()
    return thing if type(thing) in (list, tuple) else gc.get_referents(thing)


def arrays_in(value: object, numpy: Any) -> list[Any]:
    """Through containers and the user's objects. A library's may count on having its own memory."""
    found: list[Any] = [value]
    seen = set()
    for one in found:
        if len(found) > _SEARCHED:
            break
        kind = type(one)
        if id(one) not in seen and (issubclass(kind, _CONTAINERS) or is_users(kind)):
            seen.add(id(one))
            found += islice(_parts(one), _SEARCHED // 4)
    return [one for one in found if type(one) is numpy.ndarray]


def reduce_part(array: Any, whole: Any) -> Any:
    layout = array.shape, array.dtype, array.ctypes.data - whole.ctypes.data, array.strides
    return _part, (whole, layout, array.flags.writeable)


def _part(whole: Any, layout: tuple[Any, ...], writeable: bool) -> Any:
    shape, dtype, start, strides = layout
    array = type(whole)(shape, dtype, whole, start, strides)
    array.flags.writeable = writeable
    return array


def _version(file: os.stat_result) -> tuple[int, int]:
    return file.st_size, file.st_mtime_ns


def _file_of(whole: Any) -> os.stat_result | None:
    """None unless its name still leads to the file that was mapped."""
    try:
        file = os.stat(whole.filename or "")
    except OSError:
        return None
    if whole.base not in _INODES and _may_map(whole, file):
        _INODES[whole.base] = file.st_ino
    return file if _INODES.get(whole.base) == file.st_ino else None


def _may_map(whole: Any, file: os.stat_result) -> bool:
    """Linux says which file is mapped, and Windows lets none be replaced. Elsewhere, by size."""
    address, path = whole.ctypes.data, os.fsencode(os.path.realpath(whole.filename))
    with suppress(OSError), open("/proc/self/maps", "rb") as maps:
        for line in maps:
            span, _, _, _, inode, *name = line.rstrip(b"\n").split(maxsplit=5)
            low, high = (int(end, 16) for end in span.split(b"-"))
            if low <= address < high:
                return int(inode) == file.st_ino or name == [path]
    return bool(file.st_size == whole.base.size())


def _read_only(data: bytes) -> Any:
    array = pickle.loads(data)
    array.flags.writeable = False
    return array


def _map(region: Region, numpy: Any) -> Any:
    if region.host == socket.gethostname():
        found = os.path.exists(region.path) and os.stat(region.path).st_ino == region.inode
    elif region.version is None:  # hosts would overwrite each other's pages
        raise OSError(f"the memmap of {region.path} is on the host {region.host}, {_LOST}")
    else:
        found = os.path.exists(region.path) and _version(os.stat(region.path)) == region.version
    if not found:
        raise OSError(f"the memmap's file {region.path} is missing or replaced here; {_INSTEAD}")
    mode = "r+" if region.version is None else "r"
    return numpy.memmap(region.path, numpy.uint8, mode, region.offset, (region.size,))


def _view(region: Region, kind: Any, layout: tuple[Any, ...], writeable: bool) -> Any:
    numpy = importlib.import_module("numpy")
    if (whole := _MAPPED.get(region)) is None:
        whole = _MAPPED[region] = _map(region, numpy)
    shape, dtype, start, strides = layout
    array = numpy.ndarray.__new__(kind, shape, dtype, whole, start, strides)
    if kind is numpy.memmap:
        array.__array_finalize__(whole)
    array.flags.writeable = writeable
    return array
