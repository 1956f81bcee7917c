"""A deadlock can be replayed and drawn."""

import re

import pytest
import trio

import csplink
from csplink import ALT, PAR, PLACED_PAR, PROCESSOR, SKIP, TIMEOUT, Channel, Deadlock, Livelock


async def polite(out, source):
    await out.send("hello")
    await out.send("after you")
    await source.receive()


async def pair(backend="local", name="a"):
    a, b = Channel(name, buffer=1), Channel("b", buffer=1)
    calls = PROCESSOR(polite, a.writer, b.reader), PROCESSOR(polite, b.writer, a.reader)
    await PLACED_PAR(*calls, backend=backend)


def caught(call, *args, kind=Deadlock, **options):
    with pytest.raises(kind) as error:
        call(*args, **options)
    return error.value


async def late():
    c = Channel("c")
    await PAR(ALT(c.reader, TIMEOUT(1)), csplink.SEQ(SKIP, c.writer.send(1)))


def test_the_schedule_alone_replays_a_deadlock():
    found = caught(csplink.explore, late, early_timers=True)
    again = caught(csplink.simulate, late, schedule=found.schedule)
    assert again.trace.to_mermaid_sequence() == found.trace.to_mermaid_sequence()


def test_a_seeded_run_has_a_schedule_and_a_trace_that_ends_with_who_waits():
    async def main():
        c = Channel("c")
        await PAR(c.writer.send(7), c.reader.receive())
        await c.reader.receive()

    error = caught(csplink.simulate, main, seed=5)
    assert [(m.channel, m.value) for m in error.trace.messages] == [("c", 7)]
    last = error.trace.to_mermaid_sequence().splitlines()[-1]
    assert last == "    Note over p3: waits to receive from channel #39;c#39;"
    with csplink.Trace() as trace:
        caught(csplink.simulate, main, schedule=error.schedule)
    assert trace.to_mermaid_sequence() == error.trace.to_mermaid_sequence()


def test_a_livelock_has_them_too():
    async def spin():
        while True:
            await SKIP

    def main():
        return PAR(spin(), Channel("c").reader.receive())

    error = caught(csplink.simulate, main, kind=Livelock, max_steps=50)
    assert "Note over p1: waits to receive" in error.trace.to_mermaid_sequence()
    caught(csplink.simulate, main, kind=Livelock, max_steps=50, schedule=error.schedule)


@pytest.mark.parametrize("runner", [csplink.run, csplink.simulate])
@pytest.mark.parametrize("backend", ["local", "processes"])
def test_the_flowchart_marks_the_cycle(runner, backend):
    chart = caught(runner, pair, backend).to_mermaid()
    assert re.findall(r"(p\d) ==>\|\"send on channel #39;(\w)#39;\"\| (p\d)", chart) == [
        ("p1", "a", "p2"),
        ("p2", "b", "p1"),
    ]
    assert "class p1,p2 cycle" in chart


def test_a_name_stays_text_in_both_diagrams():
    error = caught(csplink.simulate, pair, "local", '"]<b>;\nend')
    for diagram in error.to_mermaid(), error.trace.to_mermaid_sequence(by_processor=True):
        assert "#34;#93;#60;b#62;#59;" in diagram
        assert "<b>" not in diagram


def test_a_wait_with_no_channel_is_drawn_as_text():
    assert "Event.wait" in caught(csplink.simulate, lambda: trio.Event().wait()).to_mermaid()


def test_a_report_names_the_disabled_guards():
    async def main():
        a, b, c = Channel("a"), Channel("b"), Channel("c")
        inner = ALT(c.writer.offer(1).tagged("x").when(False), TIMEOUT(2).when(False))
        await ALT(a.reader, b.reader.when(False).when(True), inner)

    expected = "precondition: receive from channel 'b', send on channel 'c', TIMEOUT(2)\n"
    assert expected in str(caught(csplink.simulate, main))
