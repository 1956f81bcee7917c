"""Works round what Wine 8 lacks. `.ci/windows` installs this as `sitecustomize`."""

import _winapi
import sys

# Wine's WMI cannot answer `platform`, which has another way if this module is missing.
sys.modules["_wmi"] = None
del _winapi.CopyFile2  # nor has it this, without which `shutil` copies by itself

from trio._core import _io_windows  # noqa: E402

_find_socket = _io_windows._get_underlying_socket


def _base_socket(sock, which=None):
    """trio also asks for the socket that `select` would use. Wine knows only the base socket."""
    return _find_socket(sock)


_io_windows._get_underlying_socket = _base_socket
