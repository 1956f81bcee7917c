"""Job Objects, which the standard library does not wrap.

A job holds a processor and every program that it starts. Only the caller has a handle of it, and
the system kills all that is in it when that handle closes, however the caller ends.
"""

import ctypes
import sys
from ctypes import wintypes
from typing import Any

assert sys.platform == "win32"

_EXTENDED_LIMITS = 9
_SET_ATTRIBUTES = 0x2
_NO_CRASH_DIALOG, _MAY_BREAK_AWAY, _KILL_ON_CLOSE = 0x400, 0x800, 0x2000
_kernel32 = ctypes.WinDLL("kernel32", use_last_error=True)


class _Limits(ctypes.Structure):
    """JOBOBJECT_EXTENDED_LIMIT_INFORMATION."""

    _fields_ = (
        ("times", ctypes.c_int64 * 2),
        ("flags", wintypes.DWORD),
        ("working_set", ctypes.c_size_t * 2),
        ("processes", wintypes.DWORD),
        ("affinity", ctypes.c_size_t),
        ("classes", wintypes.DWORD * 2),
        ("io", ctypes.c_uint64 * 6),
        ("memory", ctypes.c_size_t * 4),
    )


def _call(name: str, *args: Any, returns: Any = wintypes.BOOL) -> int:
    function = _kernel32[name]
    function.restype = returns
    if not (result := function(*args)):
        raise ctypes.WinError(ctypes.get_last_error())
    return int(result)


def _limit(job: wintypes.HANDLE, flags: int) -> None:
    limits = _Limits(flags=flags | _MAY_BREAK_AWAY)
    size = ctypes.sizeof(limits)
    _call("SetInformationJobObject", job, _EXTENDED_LIMITS, ctypes.byref(limits), size)


class JobObject:
    def __init__(self, name: str) -> None:
        handle = _call("CreateJobObjectW", None, name, returns=wintypes.HANDLE)
        self._handle = wintypes.HANDLE(handle)
        _limit(self._handle, _KILL_ON_CLOSE | _NO_CRASH_DIALOG)

    def add(self, process: int) -> None:
        _call("AssignProcessToJobObject", self._handle, wintypes.HANDLE(process))

    def kill(self, status: int) -> None:
        _call("TerminateJobObject", self._handle, wintypes.UINT(status))

    def close(self) -> None:
        if self._handle:
            _call("CloseHandle", self._handle)
            self._handle = wintypes.HANDLE()


def spare(name: str) -> None:
    """Let what is in a job run on after it has been closed."""
    handle = _call("OpenJobObjectW", _SET_ATTRIBUTES, False, name, returns=wintypes.HANDLE)
    job = wintypes.HANDLE(handle)
    try:
        _limit(job, 0)
    finally:
        _call("CloseHandle", job)
