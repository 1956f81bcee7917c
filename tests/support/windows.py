"""How Windows does what the tests otherwise do with signals, /proc and O_APPEND."""

import _winapi
import ctypes
import msvcrt
import subprocess
import sys

_FILE_APPEND_DATA, _SHARE_READ_AND_WRITE, _OPEN_ALWAYS = 4, 3, 4
_NO_SUCH_PROCESS = 87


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
    kernel = ctypes.WinDLL("kernel32", use_last_error=True)
    kernel.FreeConsole()
    if not (
        kernel.AttachConsole(int(sys.argv[1]))
        and kernel.SetConsoleCtrlHandler(None, True)
        and kernel.GenerateConsoleCtrlEvent(0, 0)
    ):
        raise ctypes.WinError(ctypes.get_last_error())
