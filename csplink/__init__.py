"""occam 2 on trio.

The layers, each importing only from those above it:

- `_core`: channels, guards, ALT, PAR and protocols
- `_copying`: values on their way to another processor
- `_links`: the broker, and the protocol of channels that span processors
- `_pi` and `_channel`: occam-pi's additions, and the public ends that offer them
- `_priority`, `_diagnosis` and `_tracing`, which attach through `_core.hooks`
- `_placement`: PLACED PAR and its backends
- `_simulation`: virtual time and controlled schedules
- `_exploration`: the search of every state

`csplink.components` and `csplink.testing` are imported by name.
"""

from ._channel import Channel, Reader, Writer
from ._core.alt import AFTER, ALT, PRI_ALT, SKIP, STOP, TIMEOUT
from ._core.ends import UsageError
from ._core.guards import Guard
from ._core.par import PAR, SEQ
from ._core.protocol import ProtocolError
from ._diagnosis.report import Deadlock
from ._diagnosis.run import run, status
from ._exploration.explore import explore
from ._exploration.verdict import Exploration, Incomplete
from ._pi.barrier import Barrier
from ._placement.placed_par import PLACED_PAR, PROCESSOR, processor_count
from ._placement.restoring import ProcessorLost
from ._priority import PRI_PAR
from ._simulation.choose import choose
from ._simulation.compute import compute
from ._simulation.scheduler import Livelock
from ._simulation.simulate import simulate
from ._tracing.trace import Trace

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
    "explore",
    "processor_count",
    "run",
    "simulate",
    "status",
]

for _name in __all__:  # so that tracebacks say csplink.Deadlock, as trio's do
    if isinstance(_thing := globals()[_name], type) and issubclass(_thing, Exception):
        _thing.__module__ = __name__
