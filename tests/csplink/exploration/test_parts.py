"""A reader leaves nothing out, and what only some code can see costs nothing without such code."""

import builtins
import collections
import functools

import pytest
import trio
from explored_source import fails_and_replays, load

import csplink
from csplink._exploration.fingerprints import parts, selftest, whole
from csplink._exploration.fingerprints.library import Library

ERRORS = [
    kind
    for kind in vars(builtins).values()
    if isinstance(kind, type) and issubclass(kind, BaseException)
]
ARGUMENTS = {
    UnicodeEncodeError: ("ascii", "é", 0, 1, "why"),
    UnicodeDecodeError: ("ascii", b"\xff", 0, 1, "why"),
    UnicodeTranslateError: ("é", 0, 1, "why"),
    **dict.fromkeys([ExceptionGroup, BaseExceptionGroup], ("two", [KeyError(), OSError()])),
    **dict.fromkeys([SyntaxError, IndentationError, TabError], ("why", ("file", 1, 2, "text"))),
}


def test_every_built_in_error_can_be_read():
    for kind in ERRORS:
        error = kind(*ARGUMENTS.get(kind, (2, "why", "file")))
        error.add_note("note")
        assert ["note"] in parts.parts_of(type(error))(error)


@pytest.mark.parametrize(
    ("thing", "read"),
    [
        (OSError(2, "why", "file"), lambda error: [*error.args]),
        (functools.partial(print, []), lambda partial: [partial.func]),
        (collections.deque([1], 300), list),  # only its pickled form has its greatest length
    ],
)
def test_a_reader_that_leaves_something_out_is_caught(thing, read):
    with pytest.raises(whole.LeftOver):
        whole.checked(type(thing), read)(thing)


def test_the_self_test_checks_the_readers_of_containers(monkeypatch):
    monkeypatch.setitem(parts.COMMON, collections.defaultdict, lambda table: [*table.values()])
    assert selftest.blind_spot.__wrapped__() == "all of a defaultdict"


def test_views_of_one_array_are_told_apart():
    array = pytest.importorskip("numpy").zeros(2)
    read = parts.parts_of(type(array))
    assert repr(read(array[:1])) != repr(read(array[1:]))


MESSAGES = """
import dataclasses, enum
from csplink.components import transform
class Kind(enum.IntEnum):
    ONE = 1
END = object()
@dataclasses.dataclass(frozen=True)
class Message:
    kind: Kind
    tags: list = dataclasses.field(default_factory=list)
async def main(m=None, other=None):
    transform
    assert Message(Kind.ONE) and {}
"""


@pytest.mark.parametrize("rewritten", [False, True])
@pytest.mark.parametrize(
    ("test", "tells"),
    [
        ("m is None", False),
        ("m is not True and m.kind is Kind.ONE", False),
        ("END is m or type(m) is other", False),
        ("all(one for one in m)", False),
        ("m is other", True),
        ("m is Message(1)", True),
        ("id(m)", True),
    ],
)
def test_identity_is_read_only_for_code_that_can_see_it(test, tells, rewritten):
    (library := Library()).begin(load(MESSAGES.format(test), rewritten), ())
    assert library.program.sees_identity == tells


ECHO = """
async def server(requests, replies, copies):
    while True:
        request = await requests.receive()
        await replies.send(tuple([*request]) if copies and csplink.choose(False, True) else request)
async def client(requests, replies):
    while True:
        await requests.send(request := ("job" * csplink.choose(1, 2), 1.5))
        assert await replies.receive() is request
async def main(copies):
    a, b = Channel(buffer=1), Channel(buffer=1)
    await PAR(server(a.reader, b.writer, copies), client(a.writer, b.reader))
"""


@pytest.mark.parametrize("reduce", [True, False])
def test_the_identity_of_a_message_is_followed_between_processes(reduce):
    assert "reference" not in str(csplink.explore(load(ECHO), False, endless=True, reduce=reduce))
    fails_and_replays(AssertionError, load(ECHO), True, endless=True, reduce=reduce)


@pytest.mark.skipif(not hasattr(trio.Cancelled, "reason"), reason="trio 0.31 brought reasons")
@pytest.mark.parametrize("bad", ["a", "b"])
def test_the_reference_search_tells_reasons_for_cancelling_apart(bad):
    fails_and_replays(AssertionError, load(REASONS), bad, reduce=False)


REASONS = """
async def main(bad):
    scope = trio.CancelScope()
    scope.cancel(csplink.choose("a", "b"))
    await SKIP
    with scope:
        try:
            await SKIP
        except trio.Cancelled as error:
            with trio.CancelScope(shield=True):
                await SKIP
            assert error.reason != bad
            raise
"""
