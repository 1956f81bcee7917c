"""Draws the source of a network, whose ``main(outcomes)`` adds what its processes saw.

Its *form* is "local", "placed" with a processor for each process, or "endless".
A network is mostly plain messages between the owners of ends, with a few `FEATURES` mixed in.
"""

from explored_channels import LONG, SHORT, ChannelFeatures
from explored_data import DataFeatures
from explored_loans import LoanFeatures
from explored_trio import TrioFeatures

_ANYWHERE = ("alt", "offer", "skip", "timer", "ended", "pri_alt", "close", "choose", "scope")
_ANYWHERE += ("shared_end", "failure", "parts", "barrier", "claim", "claim_and_close")
_ANYWHERE += ("restart", "start", "broken", "broken_by_a_sibling", "broken_reader")
LOANS = ("reply", "mutable_reply", "end_in_a_buffer", "argument_sent_on", "lent_barrier")
#: Those that can be placed on processors, and those that can go round for ever in few states.
PLACEABLE = (*_ANYWHERE, *LOANS, "mobile_end", "own_deadline")
REPEATABLE = (*_ANYWHERE, "nowait", "poll_meets_alt", "event", "lock", "wrong_share", "burst")
REPEATABLE += ("both_ends", "shared_close", "busy_main", "limiter", "condition", "memory_channel")
FEATURES = (
    *(*REPEATABLE, "mobile_end", "long_prefix"),
    *("cancel", "shield", "deadline", "own_deadline", "cancel_called"),
    *("mutable_message", "records", "variable", "flag", "rebound_log", "leftover"),
)
#: The tables have no rules for these, and the search that takes over needs a small network.
SMALL_ONLY = ("extended", "dropped_shield")


class _Network(ChannelFeatures, LoanFeatures, TrioFeatures, DataFeatures):
    pass


def shortened(source):
    """Without its long prefix: a network with the same outcomes, and far fewer schedules."""
    return source.replace(LONG, SHORT)


def drawn_network(random, feature, processes, messages, others, form="local"):
    """With *feature*, and so many *others*. Returns two sources.

    The first has no needless timer, so the reduction does most there, but it may deadlock.
    In the second a process that is stuck gives up at last, so every run has an outcome.
    """
    draft = _Network(random, processes)
    for _ in range(messages):
        draft.message()
    pool = {"placed": PLACEABLE, "endless": REPEATABLE}.get(form, FEATURES)
    for name in random.sample([feature, *random.choices(pool, k=others)], others + 1):
        getattr(draft, name)()
    return draft.source(False, form), draft.source(True, form)
