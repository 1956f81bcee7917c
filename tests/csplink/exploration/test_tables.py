"""Networks that must stay on the tables, and have there the outcomes of the reference search."""

import contextlib
import dataclasses
import gc
import re
import sys
import threading

import pytest
import trio

import csplink
from csplink import ALT, PAR, PRI_ALT, SKIP, TIMEOUT, Channel, choose
from csplink._copying.definitions import REGISTRY
from csplink._exploration.tables import filling, heap
from csplink.components import collect, emit, transform

NETWORKS = []


def network(function):
    NETWORKS.append(function)
    return function


@pytest.fixture(autouse=True)
def _no_wandering(monkeypatch):
    """Or a run that fills the tables might come upon an outcome that the search would miss."""
    monkeypatch.setattr(filling.TableRun.wander, "__defaults__", (0,))


def search(function, **options):
    async def main():
        outcomes.add(repr(await function()))

    outcomes = set()
    return outcomes, str(csplink.explore(main, time_limit=60, **options))


async def attempt(operation):
    try:
        return await operation
    except (trio.EndOfChannel, trio.ClosedResourceError, trio.BrokenResourceError) as error:
        return type(error).__name__


@dataclasses.dataclass
class Row:
    number: int


@pytest.mark.parametrize("make", [lambda n: {"id": n}, lambda n: [n], Row])
@pytest.mark.parametrize("buffer", [0, 2])
def test_a_pipeline_of_mutable_messages_takes_a_few_runs(make, buffer):
    async def main():
        a, b = Channel(buffer=buffer), Channel(buffer=buffer)
        rows = [make(number) for number in range(4)]
        stage = transform(lambda row: row, a.reader, b.writer)
        assert (await PAR(emit(rows, a.writer), stage, collect(b.reader)))[2] == rows

    assert "reference" not in str(csplink.explore(main, max_schedules=40))


@network
async def both_ends_close_in_one_step():
    c = Channel()

    async def owner():
        with c.reader, c.writer:
            await SKIP

    return await PAR(owner(), attempt(c.reader.receive()))


@network
async def a_skip_beside_a_shared_close():
    c = Channel(shared=True)

    async def late(operation):
        await SKIP
        return await attempt(operation)

    return await PAR(c.writer.aclose(), late(ALT(c.reader, SKIP)))


@network
async def two_ends_close_beside_an_alt():
    a, b = Channel(), Channel()

    async def closer():
        a.writer.close()
        b.reader.close()

    return await PAR(closer(), attempt(ALT(a.reader.ended, b.reader)))


@network
async def a_close_does_not_fail_a_waiting_claim():
    c = Channel(shared=True, buffer=2)
    first, second = c.writer.split(2)

    async def claim(end):
        async with end.claim():
            await SKIP

    return await PAR(claim(first), attempt(claim(second)), second.aclose())


@network
async def a_task_has_queued_when_its_start_returns():
    c = Channel()

    async def service(task_status):
        task_status.started()
        await c.reader.receive()

    async def starter():
        async with trio.open_nursery() as nursery:
            await nursery.start(service)
            nursery.cancel_scope.cancel()
        c.reader.close()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(starter)
        return await attempt(c.writer.send(1))


@network
async def a_timeout_leaves_a_queue():
    lock = trio.Semaphore(0)

    async def wait():
        with trio.move_on_after(1):
            await lock.acquire()

    async def look():
        seen = []
        for _ in range(3):
            seen.append(lock.statistics().tasks_waiting)
            await SKIP
        return seen

    return await PAR(wait(), look())


@network
async def a_node_is_restarted():
    store, inbox = {"boots": 0}, Channel()

    async def node():
        store["boots"] += 1
        await ALT(inbox.reader, TIMEOUT(1))
        store["woke"] = True
        await PRI_ALT(inbox.reader)

    for delay in 1, 0:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(node)
            await TIMEOUT(delay)
            nursery.cancel_scope.cancel()
    return store


async def watched_by(move):
    scope = trio.CancelScope()

    async def sleeper():
        with scope:
            await TIMEOUT(3)
        return scope.cancelled_caught

    async def other():
        await TIMEOUT(1)
        return await move(scope)

    return await PAR(sleeper(), other())


@network
def a_deadline_is_set_by_another():
    async def move(scope):
        scope.deadline = trio.current_time() + choose(1, 2, 3)

    return watched_by(move)


@network
def a_relative_deadline_is_set_and_lifted():
    async def move(scope):
        scope.relative_deadline = 1
        await TIMEOUT(choose(0.5, 1))
        scope.relative_deadline = float("inf")
        return scope.cancel_called

    return watched_by(move)


@network
async def a_deadline_is_read_and_extended():
    with trio.CancelScope() as scope:
        await TIMEOUT(choose(1, 2))
        scope.relative_deadline = 2
        await SKIP
        scope.deadline += 10
        await TIMEOUT(1)
    return scope.deadline


@network
async def cancel_called_is_polled():
    scope = trio.move_on_after(1)

    async def inside():
        with scope:
            await TIMEOUT(choose(0.5, 2))

    async def poll():
        first = scope.cancel_called
        await TIMEOUT(1)
        return first, scope.cancel_called

    return await PAR(inside(), poll())


@network
async def a_log_is_swapped():
    log = old = []
    new = []

    async def append():
        await SKIP
        await SKIP
        log.append(1)

    async def swap():
        nonlocal log
        if choose(True, False):
            log = new

    await PAR(append(), swap())
    return old, new


FIRST = SECOND = False


@network
async def globals_are_left_by_the_last_run():
    global FIRST, SECOND
    FIRST, SECOND = choose(False, True), choose(False, True)
    await PAR(SKIP, SKIP)
    return FIRST, SECOND


@pytest.mark.parametrize("early", [False, True])
@pytest.mark.parametrize("function", NETWORKS)
def test_the_tables_give_the_outcomes_of_the_reference_search(function, early):
    outcomes, verdict = search(function, early_timers=early)
    assert "reference" not in verdict
    assert outcomes == search(function, early_timers=early, reduce=False)[0]


@pytest.mark.parametrize(
    ("part", "name"), [("channel", "name"), ("channel", "tag"), ("end", "_tag"), ("nursery", "tag")]
)
def test_a_race_on_an_attribute_of_a_channel_or_a_nursery_is_seen(part, name):
    async def write(thing, text):
        await SKIP
        await SKIP
        setattr(thing, name, text)

    async def function():
        async with trio.open_nursery() as nursery:
            thing = {"channel": Channel(), "end": Channel().reader, "nursery": nursery}[part]
            await PAR(write(thing, "a"), write(thing, "b"))
        return getattr(thing, name)

    assert search(function)[0] == {"'a'", "'b'"}


@pytest.mark.audited
def test_the_audit_lets_claims_stay_on_the_tables():
    assert "reference" not in search(a_close_does_not_fail_a_waiting_claim)[1]


def test_what_changes_only_between_steps_does_not_order_them():
    async def idler():
        for _ in range(3):
            await SKIP
            table.get("runs")

    async def main():
        await PAR(*(idler() for _ in range(4)))

    def fill(self, *args, honest=filling.Filler.fill):
        table["runs"] = True
        return honest(self, *args)

    table = {}
    untouched = csplink.explore(main).states
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(filling.Filler, "fill", fill)
        assert csplink.explore(main).states == untouched


def test_the_reference_search_merges_states_that_have_a_claim():
    async def main():
        c = Channel(shared=True)
        while True:
            async with c.writer.claim():
                await SKIP

    assert csplink.explore(main, endless=True, reduce=False, time_limit=20).complete


def test_a_message_that_changes_while_it_is_sent_on_a_link_may_arrive_unchanged():
    async def sender(out):
        async def extend():
            packet.append(1)

        packet = []
        async with trio.open_nursery() as nursery:
            nursery.start_soon(extend)
            await out.send(packet)

    async def main():
        c = Channel()
        far = csplink.PLACED_PAR(csplink.PROCESSOR(sender, c.writer))
        assert (await PAR(far, c.reader.receive()))[1]

    with pytest.raises(AssertionError):
        csplink.explore(main, time_limit=60)


def test_a_grace_leaves_the_tables(monkeypatch):
    monkeypatch.setitem(REGISTRY.get().lasting, b"from an earlier placement", threading.Lock())

    async def main():
        await csplink.PLACED_PAR(csplink.PROCESSOR(trio.sleep, 0), grace=1)

    verdict = str(csplink.explore(main, time_limit=60))
    assert "since a PLACED_PAR has a grace" in verdict
    assert "cannot see" not in verdict


def test_a_watchdog_that_is_fed_for_ever_is_proved():
    async def main():
        with trio.fail_after(3) as scope:
            while True:
                await TIMEOUT(choose(1, 2))
                scope.relative_deadline = 3

    verdict = csplink.explore(main, endless=True, early_timers=False, time_limit=20)
    assert "reference" not in str(verdict)


@pytest.mark.skipif(not hasattr(trio.Cancelled, "reason"), reason="this trio gives no reasons")
@pytest.mark.parametrize("look", [lambda error: error.reason, str, repr])
def test_each_reason_for_a_cancellation_is_seen(look):
    async def function():
        with trio.CancelScope() as scope:
            scope.cancel(choose("first", "second", "third"))
            await trio.lowlevel.cancel_shielded_checkpoint()
            try:
                await SKIP
            except trio.Cancelled as error:
                return [word for word in ("first", "second", "third") if word in look(error)]

    assert len(search(function)[0]) == 3


def test_deep_recursion_leaves_the_collector_and_the_profiler_alone():
    async def main():
        def deeper():
            deeper()

        with contextlib.suppress(RecursionError):
            deeper()

    profiler = sys.getprofile()
    assert csplink.explore(main).complete
    assert gc.isenabled()
    assert sys.getprofile() is profiler


@pytest.mark.audited
def test_the_audit_notices_a_write_that_the_tables_lack(monkeypatch):
    async def function():
        box = [0]

        async def add():
            await SKIP
            box[0] += 1

        await PAR(add(), add())
        return len(box)

    monkeypatch.setattr(heap.Heap, "writes", _only_births)
    assert re.search("reference search|merged no states", search(function)[1])


def _only_births(self, read, variables, born, honest=heap.Heap.writes):
    return [write for write in honest(self, read, variables, born) if write[0] in born]
