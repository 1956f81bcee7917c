"""Exports stay within what their viewers accept."""

import json
import re

import pytest

import csplink
from csplink import PAR, Channel, Trace
from csplink._tracing import export
from csplink._tracing.events import Message, Process
from csplink.components import identity

A, B = Process("host", "a"), Process("host", "b")


def messages(count, channel="c"):
    return [Message(n, A, B, channel.format(n), str(n)) for n in range(count)]


def left_out(diagram):
    assert len(diagram.encode("utf-16-le")) <= 100_000
    return sum(int(n.replace(",", "")) for n in re.findall(r"([\d,]+) [a-z ]+ left out", diagram))


@pytest.mark.parametrize("channel", ["c", "\U00020000" * 9, "!" * 60_000], ids=len)
def test_a_long_sequence_keeps_its_end(channel):
    count = 4000 if len(channel) < 10 else 20
    diagram = export.sequence(messages(count, channel), None, [(B, "waits")])
    assert left_out(diagram) + diagram.count("->>") == count
    assert diagram.endswith(f"! {count - 1}\n    Note over p2: waits\n")


@pytest.mark.parametrize(("way", "turn"), [(4000, 2), (2, 4000)])
def test_a_loop_stays_well_formed(way, turn):
    diagram = export.sequence(messages(way), messages(turn), [])
    before, inside = diagram.split("loop for ever\n")
    assert [left_out(part) + part.count("->>") for part in (before, inside)] == [way, turn]
    assert left_out(diagram)
    assert inside.endswith("\n    end\n")


def test_a_network_has_at_most_500_arrows():
    diagram = export.network(messages(600, "c{}"))
    assert (diagram.count("-->"), left_out(diagram)) == (500, 100)
    assert "c599" in diagram


def test_a_large_deadlock_keeps_its_cycle():
    async def main():
        a, b = Channel("a"), Channel("b")
        idle = [Channel().reader.receive() for _ in range(520)]
        await PAR(identity(a.reader, b.writer), identity(b.reader, a.writer), *idle)

    with pytest.raises(csplink.Deadlock) as caught:
        csplink.simulate(main)
    diagram = caught.value.to_mermaid()
    assert left_out(diagram) >= 22
    assert (diagram.count("==>"), diagram.count("-->") + left_out(diagram)) == (2, 520)


def test_a_wait_that_was_timed_late_ends_where_the_next_starts():
    trace = Trace()
    trace.messages += [Message(end, A, B, "c", "", sender_waited=3) for end in (3, 5)]
    events = json.loads(trace.to_chrome())["traceEvents"]
    assert [(e["ts"], e["dur"]) for e in events if e.get("cat") == "wait"] == [(0, 2e6), (2e6, 3e6)]
