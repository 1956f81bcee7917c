import json
import re

import csplink
from csplink import PAR, PLACED_PAR, PROCESSOR, Channel, Trace
from csplink.components import collect, emit, successor


async def late_source(out):
    await csplink.compute(2)
    await emit([[1], "two"], out)


async def network(name="c"):
    c = Channel(name)
    await PAR(PLACED_PAR(PROCESSOR(late_source, c.writer), backend="local"), collect(c.reader))


def traced(*args, **options):
    with Trace(**options) as trace:
        csplink.simulate(network, *args)
    return trace


def test_it_records_who_sent_what_to_whom_and_when():
    trace = traced()
    assert [str(message) for message in trace.messages] == [
        "2.000000  P0/late_source -> collect on c: [1]",
        "2.000000  P0/late_source -> collect on c: 'two'",
    ]


def test_it_records_computations():
    trace = traced()
    assert [(w.start, w.end, w.process.name) for w in trace.work] == [(0, 2, "late_source")]


def test_keep_chooses_the_messages():
    assert [m.value for m in traced(keep=lambda m: m.value == "two").messages] == ["two"]


def test_it_stops_at_the_end_of_its_block():
    with Trace() as trace:
        csplink.run(network)
    csplink.run(network)
    assert (len(trace.messages), trace.simulated) == (2, False)


def test_chrome_events_pair_up():
    events = json.loads(traced().to_chrome())["traceEvents"]
    starts, ends = ([(e["id"], e["ts"]) for e in events if e["ph"] == phase] for phase in "sf")
    assert starts == [(0, 2e6), (1, 2e6 + 0.004)]
    assert ends == [(0, 2e6 + 0.002), (1, 2e6 + 0.006)]


def test_chrome_events_say_simulated():
    events = json.loads(traced().to_chrome())["traceEvents"]
    names = {e["args"]["name"] for e in events if e["name"] == "process_name"}
    assert names == {"P0 (simulated time)", "host (simulated time)"}


def test_a_mermaid_sequence_has_an_arrow_for_each_message():
    trace = traced()
    assert trace.to_mermaid_sequence(by_processor=True).splitlines() == [
        "sequenceDiagram",
        "    participant p1 as P0",
        "    participant p2 as host",
        "    p1->>p2: c ! #91;1#93;",
        "    p1->>p2: c ! #39;two#39;",
    ]


def test_a_mermaid_network_counts_each_channel_s_messages():
    trace = traced()
    assert '    p1 -->|"c (2)"| p2' in trace.to_mermaid_network().splitlines()


def test_names_stay_text_in_diagrams():
    hostile = '"]\n%% end; <script>`x`|'
    for draw in (Trace.to_mermaid_sequence, Trace.to_mermaid_network):
        text, tame = draw(traced(hostile)), draw(traced())
        assert re.findall(r'["\]\n%<`|]', text) == re.findall(r'["\]\n%<`|]', tame)


def test_every_arrow_lies_in_just_one_slice_which_is_its_own():
    async def pipeline():
        a, b = Channel("a"), Channel("b")
        await PAR(emit(range(50), a.writer), successor(a.reader, b.writer), collect(b.reader))

    with Trace() as trace:
        csplink.simulate(pipeline)
    events = json.loads(trace.to_chrome())["traceEvents"]
    for arrow in (e for e in events if e["ph"] in "sf"):
        message, sign = trace.messages[arrow["id"]], "!" if arrow["ph"] == "s" else "?"
        slices = [e for e in events if e["ph"] == "X" and e["tid"] == arrow["tid"]]
        around = [e["name"] for e in slices if e["ts"] <= arrow["ts"] <= e["ts"] + e["dur"]]
        assert around == [f"{message.channel} {sign} {message.text}"]


def test_a_mermaid_keyword_in_a_name_stays_text():
    assert not re.search(r"direction\s+LR", traced("go direction LR").to_mermaid_network())


class Unshowable:
    def __repr__(self):
        raise ValueError


def test_a_message_that_cannot_be_shown_breaks_nothing():
    async def main():
        c = Channel()
        await PAR(emit([10**5000, [1, Unshowable()]], c.writer), collect(c.reader))

    with Trace() as trace:
        csplink.simulate(main)
    shown = ["<int that cannot be shown>", "[1, <Unshowable that cannot be shown>]"]
    assert [message.text for message in trace.messages] == shown
