"""occam-pi's barriers, claims and extended receives.

Each changes which waits may be paired, which is a broker's business. So while one is in use, even
a channel on one processor has a broker, and at other times it pays nothing for them.
"""

from trio import lowlevel

from .._core.channel import State
from .._core.ends import End, refuse
from .._core.hooks import HOOKS
from .._core.marks import Role, declare
from .._core.usage import require_trio
from .._links import stopwatch

declare(__name__, Role.OPERATIONS)


async def begin(end: End, may_have_ended: bool = False) -> lowlevel.Task:
    """Make the checks that `send` and `receive` start with."""
    require_trio("a channel")
    if error := end._misuse() if may_have_ended else end._refusal():
        await refuse(error, HOOKS.get())
    await lowlevel.checkpoint_if_cancelled()
    return lowlevel.current_task()


class _Word(str):
    __repr__ = str.__str__


def start_time() -> float | None:
    """For `mark`, if a trace is open."""
    return None if HOOKS.get().stopwatch is None else stopwatch.now()


def mark(state: State, word: str, since: float | None = None) -> None:
    """Show an event that passes nothing as a message from the current process to itself."""
    task = lowlevel.current_task()
    sender = task if since is None else (*stopwatch.named(task), since, None)
    state.show(HOOKS.get().on_message, sender, task, _Word(word))
