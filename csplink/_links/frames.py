"""What processors say to each other."""

from __future__ import annotations

from typing import Any

#: Its kind, the link's number, a ticket that names one operation, whether it is about the
#: writing side, and a payload. A plain tuple, since that is pickled fastest.
Frame = tuple[int, int, int, bool, Any]

# From a guest to the home.
ASK = 1  # a firm send, with its message, or a firm receive
TRY = 2  # the same, but to be given back if it has no partner
BID = 3  # an ALT waits on this side; the payload is its rank
RETRACT = 4  # give the operation back, or forget the bid
WATCH = 5  # send READY for this side from now on
PUT = 6  # a message of a stream
RELEASE = 7  # no handle on this side is open here any more

# From the home to a guest. Each ASK and TRY gets one DONE or RETURNED, or else a CLOSE.
DONE = 8  # with the message, if it was a receive
RETURNED = 9  # with the text of an error, if there was one
CALL = 10  # the bid has a partner
READY = 11  # whether this side has a partner
TAKEN = 12  # how many of a stream's messages, in all

# Either way.
CLOSE = 13  # this side is closed
DROP = 14  # the handle that the ticket names was closed; the payload says how

# For claims and barriers. The payload is a claim's key.
CLAIM = 15
GRANT = 16
UNCLAIM = 17  # it is over, or was cancelled
UNDER = 18  # the next operation is made under the claims whose keys are the payload
RESIGN = 19

# About a whole processor.
JOB = 20
STARTED = 21
CANCEL = 22
RESULT = 23
GONE = 24  # to those it has links with: it has finished, or if the payload is None, died
DEFINE = 25  # classes and functions that later messages name
SPEECH = 26  # to the caller: a log record, a warning or some output
STILL = 27  # to the caller: only a frame can wake us; the payload has each link's counts
DESCRIBE = 28  # the caller wants snapshots for its deadlock report; the answer has them


def notice(kind: int, payload: object = None) -> Frame:
    """A frame that belongs to no link."""
    return kind, -1, 0, False, payload
