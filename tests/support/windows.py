"""How Windows does what the tests otherwise do with signals, /proc and O_APPEND."""

import _winapi
import ctypes
import msvcrt
import subprocess
import sys
from ctypes import wintypes

_FILE_APPEND_DATA, _SHARE_READ_AND_WRITE, _OPEN_ALWAYS = 4, 3, 4
_NO_SUCH_PROCESS = 87
_ALL_PROCESSES, _MAY_QUERY = 2, 0x1000
kernel = ctypes.WinDLL("kernel32", use_last_error=True)


class _Process(ctypes.Structure):
    """PROCESSENTRY32."""

    _fields_ = (
        ("size", wintypes.DWORD),
        ("usage", wintypes.DWORD),
        ("pid", wintypes.DWORD),
        ("heap", ctypes.c_size_t),
        ("module_and_threads", wintypes.DWORD * 2),
        ("parent", wintypes.DWORD),
        ("priority_and_flags", wintypes.DWORD * 2),
        ("file", ctypes.c_char * 260),
    )


def children(pid):
    """Those that are Pythons, since a console has a process too."""
    snapshot = kernel.CreateToolhelp32Snapshot(_ALL_PROCESSES, 0)
    entry, step, found = _Process(ctypes.sizeof(_Process)), kernel.Process32First, []
    while step(snapshot, ctypes.byref(entry)):
        if entry.parent == pid and entry.file.startswith(b"python") and alive(entry.pid):
            found.append(entry.pid)
        step = kernel.Process32Next
    _winapi.CloseHandle(snapshot)
    return found


def cpu_seconds(pid):
    handle = _winapi.OpenProcess(_MAY_QUERY, False, pid)
    _, _, system, user = times = [ctypes.c_uint64() for _ in range(4)]
    kernel.GetProcessTimes(handle, *map(ctypes.byref, times))
    _winapi.CloseHandle(handle)
    return (system.value + user.value) / 1e7


def handle_count():
    flags = ctypes.byref(wintypes.DWORD())
    return sum(bool(kernel.GetHandleInformation(handle, flags)) for handle in range(4, 1 << 14, 4))


def alive(pid):
    try:
        handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, pid)
    except OSError as error:
        if error.winerror != _NO_SUCH_PROCESS:
            raise
        return False
    try:
        return _winapi.WaitForSingleObject(handle, 0) == _winapi.WAIT_TIMEOUT
    finally:
        _winapi.CloseHandle(handle)


def appender(path, _flags):
    """An opener for `open`. Mode "a" alone seeks and then writes, so processes overwrite lines."""
    handle = _winapi.CreateFile(
        path, _FILE_APPEND_DATA, _SHARE_READ_AND_WRITE, 0, _OPEN_ALWAYS, 0, 0
    )
    return msvcrt.open_osfhandle(handle, 0)


def press_ctrl_c(pid):
    """Only a process on the same console can, so this file is run to join it."""
    command = [sys.executable, "-S", __file__, str(pid)]
    done = subprocess.run(command, input="", capture_output=True, text=True, timeout=30)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    kernel.FreeConsole()
    if not (
        kernel.AttachConsole(int(sys.argv[1]))
        and kernel.SetConsoleCtrlHandler(None, True)
        and kernel.GenerateConsoleCtrlEvent(0, 0)
    ):
        raise ctypes.WinError(ctypes.get_last_error())
