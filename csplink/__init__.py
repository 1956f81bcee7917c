"""occam 2 on trio.

`import csplink` loads the layer itself: `_core` has channels, guards, ALT, PAR and protocols,
`_channel` the public ends, and `_diagnosis` the watchdog and its report. The rest are tools, each
loaded when one of its names is first used. docs/architecture.md says how they stack.

`csplink.components` and `csplink.testing` are imported by name.
"""

import typing as _typing

from ._channel import Channel, Reader, Writer
from ._core.alt import AFTER, ALT, PRI_ALT, SKIP, STOP, TIMEOUT
from ._core.ends import UsageError
from ._core.guards import Guard
from ._core.par import PAR, SEQ
from ._core.protocol import ProtocolError
from ._diagnosis.report import Deadlock
from ._diagnosis.run import run, status

if _typing.TYPE_CHECKING:
    from ._core.liveness import eventually, reached
    from ._exploration.explore import explore
    from ._exploration.verdict import Exploration, Incomplete
    from ._pi.barrier import Barrier
    from ._placement.placed_par import PLACED_PAR, processor_count
    from ._placement.processor import PROCESSOR, ProcessorLost
    from ._priority import PRI_PAR
    from ._simulation.choose import choose
    from ._simulation.compute import compute
    from ._simulation.scheduler import Livelock
    from ._simulation.simulate import simulate
    from ._tracing.trace import Trace

    __version__: str
else:

    def __getattr__(name: str) -> object:
        match name:
            case "__version__":
                from importlib.metadata import version  # slow to import

                return version(__name__)
            case "eventually" | "reached":
                from ._core import liveness as module
            case "explore":
                from ._exploration import explore as module
            case "Exploration" | "Incomplete":
                from ._exploration import verdict as module
            case "Barrier":
                from ._pi import barrier as module
            case "PROCESSOR" | "ProcessorLost":
                from ._placement import processor as module
            case "PLACED_PAR" | "processor_count":
                from ._placement import placed_par as module
            case "PRI_PAR":
                from . import _priority as module
            case "choose":
                from ._simulation import choose as module
            case "compute":
                from ._simulation import compute as module
            case "Livelock":
                from ._simulation import scheduler as module
            case "simulate":
                from ._simulation import simulate as module
            case "Trace":
                from ._tracing import trace as module
            case _:
                raise AttributeError(f"module {__name__!r} has no attribute {name!r}", name=name)
        return globals().setdefault(name, getattr(module, name))

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__, "__version__"})


__all__ = [
    "AFTER",
    "ALT",
    "PAR",
    "PLACED_PAR",
    "PRI_ALT",
    "PRI_PAR",
    "PROCESSOR",
    "SEQ",
    "SKIP",
    "STOP",
    "TIMEOUT",
    "Barrier",
    "Channel",
    "Deadlock",
    "Exploration",
    "Guard",
    "Incomplete",
    "Livelock",
    "ProcessorLost",
    "ProtocolError",
    "Reader",
    "Trace",
    "UsageError",
    "Writer",
    "choose",
    "compute",
    "eventually",
    "explore",
    "processor_count",
    "reached",
    "run",
    "simulate",
    "status",
]
