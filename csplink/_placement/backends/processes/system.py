"""All that differs between systems: how a processor is started, watched and stopped.

``acquire()`` gives the `Server` that starts processors, a `Child` is one of them, and ``pair()``
makes a link. ``LAGS`` says that a dead child's last bytes may still be on their way, and that the
end of the stream is sure to follow them.
"""

import sys

if sys.platform == "win32":
    from .windows.launcher import LAGS, SHORTAGES, Child, Server, acquire, explain, pair
else:
    from .launcher import Child, Server, acquire
    from .unix import LAGS, SHORTAGES, explain, pair

__all__ = ["LAGS", "SHORTAGES", "Child", "Server", "acquire", "explain", "pair"]
