"""State that is changed or reached in an indirect way, and processes that will not stop."""

import asyncio
import collections
import dataclasses
import datetime
import functools
import gc
import logging
import math
import random
import threading
import time
import typing
import warnings
import weakref

import pytest
import trio
from explored_source import fails_and_replays
from marks import not_on_windows

import csplink
from csplink import PAR, SKIP, TIMEOUT, Channel
from csplink._exploration.tables import filling


@pytest.fixture(autouse=True)
def _no_wandering(monkeypatch):
    monkeypatch.setattr(filling.TableRun.wander, "__defaults__", (0,))


def outcomes_of(reset, write, read, **options):
    """What *read* gives, in a race with *write*."""

    async def later(action):
        await SKIP
        await SKIP
        return action()

    async def main():
        reset()
        seen.add((await PAR(later(write), later(read)))[1])

    seen = set()
    assert csplink.explore(main, **options).complete
    return seen


def _refresh_key(table):
    table["b"] = table.pop("b")


def _add_and_remove(items):
    items.append(0)
    items.pop()


@pytest.mark.parametrize(
    ("make", "change"),
    [
        (lambda: {"a": 1, "b": 2}, _refresh_key),
        (lambda: collections.OrderedDict(a=1, b=2), _refresh_key),
        (lambda: collections.deque("ab"), _add_and_remove),
    ],
)
@pytest.mark.parametrize("reduce", [True, False])
def test_a_change_that_leaves_equal_items_can_fail_an_iteration(make, change, reduce):
    async def main():
        container = make()

        async def iterate():
            for _ in container:
                await SKIP

        async def meddle():
            await SKIP
            if csplink.choose(False, True):
                change(container)

        await PAR(meddle(), iterate())

    fails_and_replays(RuntimeError, main, reduce=reduce)


def test_a_shared_dict_whose_values_change_may_be_iterated_on_the_tables():
    async def main():
        table = {"a": 0, "b": 0}

        async def count():
            for key in table:
                await SKIP
                table[key] += 1

        await PAR(count(), count())

    assert "reference" not in str(csplink.explore(main))


T = typing.TypeVar("T")


class Slot(typing.Generic[T]):
    content = None

    def put(self, value):
        Slot.content = value


class Plugin:
    pass


class OnlyPlugin(Plugin):
    content = None


class Shut:
    pass


class Open:
    pass


NumberSlot = Slot[int]
Made = dataclasses.make_dataclass("Made", [], namespace={"content": None})
DOOR = Open()


def _plug(value):
    Plugin.__subclasses__()[0].content = value


def _make(value):
    Made.content = value


def _become(kind):
    DOOR.__class__ = kind


@pytest.mark.parametrize(
    ("write", "read", "values"),
    [
        (lambda value: NumberSlot().put(value), lambda: NumberSlot().content, (1, 2)),
        (_plug, lambda: Plugin.__subclasses__()[0].content, (1, 2)),
        (_make, lambda: Made.content, (1, 2)),
        (_become, lambda: type(DOOR), (Open, Shut)),
    ],
    ids=["an alias", "subclasses", "make_dataclass", "__class__"],
)
def test_a_race_behind_a_class_is_seen(write, read, values):
    first, second = (functools.partial(write, value) for value in values)
    assert outcomes_of(first, second, read) == {*values}


@dataclasses.dataclass(frozen=True)
class Badge:
    owner: str = ""

    def show(self):
        pass


@dataclasses.dataclass(frozen=True)
class Holder:
    badge: Badge

    def __post_init__(self):
        object.__setattr__(self.badge, "owner", "holder")


@dataclasses.dataclass
class Form:
    slot: Slot


BADGE, SPEED = Badge(), [0.0]


def _by_annotation():
    return dataclasses.fields(Form)[0].type()


def test_a_race_on_a_frozen_part_an_annotation_or_the_sign_of_zero_is_seen():
    async def main():
        badge = Badge()

        async def later(action):
            await SKIP
            return action()

        seen.add((await PAR(later(lambda: Holder(badge)), later(lambda: badge.owner)))[1])

    seen = set()
    csplink.explore(main)
    assert seen == {"", "holder"}
    first, second = (functools.partial(lambda n: _by_annotation().put(n), n) for n in (1, 2))
    assert outcomes_of(first, second, lambda: _by_annotation().content) == {1, 2}
    first, second = (functools.partial(SPEED.__setitem__, 0, zero) for zero in (0.0, -0.0))
    assert outcomes_of(first, second, lambda: str(SPEED[0])) == {"0.0", "-0.0"}


NOON = datetime.datetime(2024, 1, 1, 12)


@pytest.mark.parametrize(
    ("make", "tell"),
    [
        (lambda first: math.nan if first else float("nan"), lambda x: x in [math.nan]),
        (lambda first: NOON.replace(fold=first), lambda x: bool(x.fold)),
        (lambda first: (BADGE if first else Badge()).show, lambda x: x == BADGE.show),
    ],
    ids=["NaN", "fold", "bound method"],
)
def test_values_that_look_equal_are_told_apart(make, tell):
    async def main():
        value = make(csplink.choose(True, False))
        await SKIP
        seen.add(tell(value))

    seen = set()
    csplink.explore(main)
    assert seen == {True, False}


def test_a_log_has_its_type_and_a_timer_its_first_value():
    async def main():
        log, took = csplink.choose(list, set)(), 0.0
        if csplink.choose(True, False):
            took = time.perf_counter()
        await SKIP
        try:
            log.append(0)
            print(1 / took)
        except (AttributeError, ZeroDivisionError) as error:
            seen.add(type(error))

    seen = set()
    csplink.explore(main)
    assert seen == {AttributeError, ZeroDivisionError}


@pytest.mark.filterwarnings("ignore")  # of the coroutines that are never started
def test_a_network_that_spawns_without_end_is_wound_up():
    async def split():
        await PAR(split(), split())

    with pytest.raises(csplink.Incomplete):
        csplink.explore(split, time_limit=0.2)
    gc.collect()


def test_awaiting_asyncio_gives_trio_s_own_error():
    with pytest.RaisesGroup(pytest.RaisesExc(TypeError, match="asyncio")):
        csplink.explore(lambda: PAR(asyncio.sleep(0), SKIP))


def test_a_recorded_warning_is_a_write():
    with warnings.catch_warnings(record=True) as record:
        warnings.simplefilter("always")
        warn = functools.partial(warnings.warn, "full")
        assert outcomes_of(record.clear, warn, lambda: len(record)) == {0, 1}


@pytest.mark.parametrize("generator", [lambda: random, random.Random, lambda: random.Random(1)])
def test_a_draw_that_is_made_from_c_is_no_pass_unless_it_is_seeded(generator):
    async def main():
        draws = collections.defaultdict(generator().random)
        await SKIP
        draws["key"]

    if generator().random() == generator().random():
        assert csplink.explore(main).complete
    else:
        with pytest.raises(csplink.Incomplete, match=r"test_indirect.py.*choose"):
            csplink.explore(main)


def test_a_pass_says_that_it_used_one_hash_seed_and_whole_timers():
    async def main():
        await TIMEOUT(1 + hash("key") % 2)

    text = "\n".join(csplink.explore(main).assumptions)
    assert "PYTHONHASHSEED" in text
    assert "from one timer to the next" in text


@pytest.mark.audited
def test_a_process_that_swallows_every_exception_does_not_hang_the_search():
    async def server(source):
        while True:
            try:  # noqa: SIM105
                await source.receive()
            except BaseException:
                pass

    async def main():
        c = Channel()

        async def client():
            while True:
                await c.writer.send(1)

        await PAR(server(c.reader), client())

    assert csplink.explore(main, endless=True).complete


def test_a_shielded_wait_in_trio_does_not_hang_the_end_of_a_run():
    async def worker(out):
        try:
            await SKIP
        finally:
            with trio.CancelScope(shield=True):
                await out.send(None)

    async def main():
        out, source = trio.open_memory_channel(0)
        await PAR(worker(out), worker(out), csplink.SEQ(source.receive(), source.receive()))

    assert csplink.explore(main).complete


@pytest.mark.parametrize("appender_first", [False, True])
def test_a_log_may_be_added_to_before_its_last_reader_reads(appender_first):
    async def main():
        log = []

        async def append():
            await SKIP
            log.append(1)

        async def read():
            await SKIP
            seen.add(len(log))

        await PAR(*[read(), append()][:: -1 if appender_first else 1])

    seen = set()
    csplink.explore(main)
    assert seen == {0, 1}


def test_the_level_of_a_logger_that_was_made_directly_is_state():
    logger = logging.Logger("own")
    levels = (functools.partial(setattr, logger, "level", level) for level in (10, 20))
    assert outcomes_of(*levels, lambda: logger.level) == {10, 20}


def test_objects_that_fail_when_they_are_read_crash_nothing():
    async def main():
        door = Open()
        held = door, weakref.proxy(door), weakref.proxy(Open()), {10**5000, "a"}
        await SKIP
        return len(held)

    assert csplink.explore(main).complete


def test_a_placed_pass_says_that_real_processors_have_clocks_of_their_own():
    async def main():
        await csplink.PLACED_PAR(csplink.PROCESSOR(trio.sleep_until, trio.current_time()))

    assert "Real ones each have their own" in str(csplink.explore(main))


def _watch_the_clock():
    while trio.current_time() < 1:
        pass


def _spin():
    while True:
        pass


def _block():
    with (lock := threading.Lock()), lock:
        pass


@pytest.mark.parametrize(
    "stall",
    [_spin, _watch_the_clock, pytest.param(_block, marks=not_on_windows("no signal ends a wait"))],
)
def test_the_time_limit_breaks_into_a_step_that_never_ends(stall):
    async def main():
        stall()

    with pytest.raises(csplink.Incomplete, match="time_limit"):
        csplink.explore(main, time_limit=0.05)


TICKETS = """
import csplink
count = 0
async def take():
    global count
    await csplink.SKIP
    count += 1
    return count
async def main():
    global count
    count = 0
    for _ in range(10):
        if csplink.choose(False, True):
            return
    assert await csplink.PAR(take(), take()) == [1, 2]
"""


@pytest.mark.parametrize("name", [None, "mailbox", "code.test_tickets"])
def test_the_users_code_is_not_taken_for_a_library_by_its_name(name):
    exec(TICKETS, space := {"__name__": name, "__file__": "mine.py"} if name else {})
    fails_and_replays(AssertionError, space["main"])


def test_the_clock_gives_a_float_after_a_whole_number_of_seconds():
    async def main():
        await TIMEOUT(1)
        seen.add(type(trio.current_time()))

    seen = set()
    csplink.explore(main)
    assert seen == {float}


def test_the_class_of_a_log_counts():
    async def main():
        done = []
        for _ in range(10):
            if csplink.choose(True, False):
                break
        else:
            done = set()

        async def worker():
            await SKIP
            done.append(1)

        await PAR(worker())

    fails_and_replays(AttributeError, main)
