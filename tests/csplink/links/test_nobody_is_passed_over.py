"""What `explore` assumes of links: a process that keeps waiting is served, however far away."""

from collections import Counter

import pytest

from csplink import ALT, PLACED_PAR, PRI_ALT, PROCESSOR, SKIP, TIMEOUT, Channel, Trace, simulate


async def send(out):
    while True:
        await out.send(0)


async def receive(source):
    while True:
        await source.receive()


async def claim_and_send(out):
    while True:
        async with out.claim():
            await out.send(0)


async def offer(out):
    while True:
        await ALT(out.offer(0))


async def choose_among(*guards):
    while True:
        await ALT(*guards)


async def prefer_the_last(*guards):
    while True:
        await PRI_ALT(*reversed(guards))


async def poll(*guards):
    while True:
        await PRI_ALT(ALT(*guards), SKIP)
        await TIMEOUT(1e-5)


def sharing_a_writer(client):
    def processors(buffer):
        c = Channel(buffer=buffer, shared=True)
        return [PROCESSOR(receive, c.reader), *(PROCESSOR(client, c.writer) for _ in range(3))]

    return processors


def sharing_a_reader(client):
    def processors(buffer):
        c = Channel(buffer=buffer, shared=True)
        return [PROCESSOR(send, c.writer), *(PROCESSOR(client, c.reader) for _ in range(3))]

    return processors


def gathering(server):
    def processors(buffer):
        some = [Channel(buffer=buffer) for _ in range(3)]
        clients = (PROCESSOR(send, c.writer) for c in some)
        return [PROCESSOR(server, *(c.reader for c in some)), *clients]

    return processors


def scattering(server):
    async def serve(*outs):
        await server(*(out.offer(0) for out in outs))

    def processors(buffer):
        some = [Channel(buffer=buffer) for _ in range(3)]
        clients = (PROCESSOR(receive, c.reader) for c in some)
        return [PROCESSOR(serve, *(c.writer for c in some)), *clients]

    return processors


NETWORKS = {
    **{f"writers {f.__name__}": sharing_a_writer(f) for f in (send, offer, claim_and_send)},
    **{f"readers {f.__name__}": sharing_a_reader(f) for f in (receive, choose_among)},
    **{
        f"{shape.__name__} by {f.__name__}": shape(f)
        for shape in (gathering, scattering)
        for f in (choose_among, prefer_the_last, poll)
    },
}


@pytest.mark.parametrize("buffer", [0, 16])
@pytest.mark.parametrize("name", NETWORKS)
def test_the_farthest_client_is_served_again_and_again(name, buffer):
    async def main():
        await PLACED_PAR(*NETWORKS[name](buffer))

    def latency(*ends):
        return 5e-5 if "P3" in ends else 1e-5

    with Trace() as trace:
        simulate(main, depth=400, latency=latency)
    late = trace.messages[200:]
    assert Counter(one.processor for m in late for one in {m.sender, m.receiver})["P3"] > 1
