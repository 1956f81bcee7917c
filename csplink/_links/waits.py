"""The kinds of wait that a broker has in its queues, and how each is completed."""

import itertools
import os
from collections.abc import Callable, Sequence
from weakref import WeakKeyDictionary

import attrs
import trio
from trio.lowlevel import Task, current_task

from .._copying.assignments import Sealed
from .._core.alt import AltWait
from .._core.channel import RaiseError, Sent, Side, State, Wait, WaitQueue
from .._core.hooks import HOOKS, PLAIN, OnMessage
from .._core.identity import Sender, processor_of
from .frames import Ask, AskToHold, Bid, Parcel, Rank, Try
from .stopwatch import LOOK_AGAIN, stamped

RANKS: WeakKeyDictionary[Wait, Rank] = WeakKeyDictionary()
_SERIALS = itertools.count()


@attrs.frozen
class Undeliverable:
    """Takes the place of what was sent but cannot arrive. Its receiver fails with *error*."""

    reason: str
    error: type[Exception] = TypeError


class Hold(WaitQueue):
    """Holds the sender during an extended receive, and as its `Referee` refuses to cancel it."""

    def __init__(self, state: State, holder: Task | None = None) -> None:
        super().__init__(state, "held", f"be let go by the extended receive on {state}")
        self.user = holder
        self.at_home: Callable[[], None] | None = None  # releases a sender held at the home

    def keep(self, sender: Wait) -> Sent:
        index, value, _ = self.state.writing.waiting[sender]
        left, sender.sides, sender.referee = sender.sides, [*sender.sides, self], self
        self.waiting[sender] = (index, None, None)
        sender.leave(left)
        return stamped(sender_of(sender)), value

    def retract(self, wait: Wait, raise_error: RaiseError | None) -> None:
        """Ignore the cancellation: the message has already been received."""

    def let_go(self) -> None:
        for sender, (index, _, _) in list(self.waiting.items()):
            sender.referee = None
            sender.finish(index, None)
        if self.at_home is not None:
            self.at_home()


class Holding(Wait):
    """A receive that may be an extended one."""

    hold: Hold | None = None


class Proxy(Holding):
    """Waits at the home for an operation on a guest. Its task is the site's, and is never woken."""

    kind: type[Ask | Bid]
    link: object  # the downlink to its guest
    sender: Sender  # of the message that it sends, or has received
    claims: frozenset[bytes]
    pack: Callable[[Sender, object], Parcel]
    called: float | None = None  # when its `Call` was sent
    silent = False  # its guest does not answer, so others go ahead of it
    parcel: Parcel | None = None  # what it is about to receive

    def call(self) -> float:
        """Tell the guest that its bid has a partner. Return how long it has to answer."""
        raise NotImplementedError


class Bidding(AltWait):
    """A waiting ALT, with its number of failed tries (*misses*), which raises its rank."""

    def __init__(self, task: Task, sides: list[Side], misses: int) -> None:
        super().__init__(task, sides)
        self.misses = misses


def new_try(side: Side) -> AltWait:
    wait = AltWait(current_task(), side.alone)
    wait.broker = side.broker
    return wait


def narrow(wait: AltWait, side: Side) -> None:
    """Turn a bid into a try on *side* alone. If that comes to nothing, it must look again."""
    wait.broker = side.broker
    wait.leave([other for other in wait.sides if other is not side])


def kind_of(wait: Wait) -> type[Ask | Bid]:
    """The type of frame that announces *wait* to the home."""
    if type(wait) is Wait:
        return Ask
    if isinstance(wait, AltWait):
        return Bid if wait.broker is None else Try
    if isinstance(wait, Proxy):
        return wait.kind
    return AskToHold if type(wait) is Holding else Ask


def sender_of(wait: Wait) -> Sender:
    return wait.sender if isinstance(wait, Proxy) else wait.task


def on_message_of(wait: Wait) -> tuple[OnMessage, ...]:
    return () if isinstance(wait, Proxy) else wait.task.context.get(HOOKS, PLAIN).on_message


def rank_of(wait: Wait) -> Rank:
    """Orders ALTs in the same way on every processor. Equal ranks mean one and the same ALT."""
    if wait not in RANKS:
        misses = wait.misses if type(wait) is Bidding else 0
        RANKS[wait] = misses, processor_of(wait.task), next(_SERIALS), os.urandom(8)
    return RANKS[wait]


def accept(state: State, wait: Wait) -> Sent:
    """Complete a send."""
    index, value, _ = state.writing.waiting[wait]
    sent = stamped(sender_of(wait)), value  # first, since a remote sender goes on at once
    wait.finish(index, None)
    return sent


def hand_over(state: State, wait: Wait, sent: Sent) -> None:
    """Complete a receive, which fails if the message is undeliverable."""
    sender, value = sent
    if isinstance(wait, Proxy):
        wait.sender = sender
    elif type(value) is Undeliverable:
        wait.fail(value.error(value.reason))
        return
    else:
        value = received(state, sent, wait.task, on_message_of(wait))
    wait.finish(state.reading.waiting[wait][0], value)


def received(state: State, sent: Sent, task: Task, on_message: Sequence[OnMessage]) -> object:
    """`hand_over`, for a receive that did not have to wait."""
    sender, value = sent
    if type(value) is Undeliverable:
        raise value.error(value.reason)
    if type(value) is Sealed:
        value = value.open()
    if on_message:
        state.show(on_message, sender, task, value)
    return value


def give_back(wait: Wait) -> None:
    """End *wait* without a partner: an ALT checks its guards again, others get `WouldBlock`."""
    if isinstance(wait, AltWait):
        wait.finish(LOOK_AGAIN, None)
    else:
        wait.fail(trio.WouldBlock())
