"""The reduction against ``reduce=False``, with trio's own primitives, a depth and early timers."""

import trio
from hypothesis import given
from hypothesis import strategies as st
from marks import conclusive
from reduction import compare

import csplink
from csplink import ALT, PAR, SEQ, TIMEOUT, Channel
from csplink.components import collect


async def awaited(function, *args):
    return await function(*args)


async def started(function, *args):
    async with trio.open_nursery() as nursery:
        nursery.start_soon(function, *args)


WAYS = [awaited, started, lambda f, *args: PAR(f(*args)), lambda f, *args: SEQ(f(*args))]
ACTIONS = "put get loop collect end acquire release down up set wait cancel spawn send receive"
actions = st.tuples(st.sampled_from(ACTIONS.split()), st.sampled_from(WAYS))


@conclusive(0.08)
@given(
    st.lists(st.lists(actions, min_size=1, max_size=2), min_size=2, max_size=3), st.integers(0, 2)
)
def test_with_trio_s_primitives_called_in_every_way(programs, size):
    async def main(outcomes):
        (tx, rx), c = trio.open_memory_channel(size), Channel(shared=True)
        lock, semaphore, event = trio.Lock(), trio.Semaphore(1), trio.Event()
        scopes = [trio.CancelScope(deadline=100 + me) for me in range(len(programs))]

        async def perform(me, action, way):
            calls = {"put": (tx.send, me), "get": (rx.receive,), "end": (tx.aclose,)}
            calls |= {"acquire": (lock.acquire,), "down": (semaphore.acquire,)}
            calls |= {"wait": (event.wait,)}
            calls |= {"send": (c.writer.send, me), "receive": (c.reader.receive,)}
            return await way(*calls[action])

        async def process(me, program, seen):
            plain = {"release": lock.release, "up": semaphore.release, "set": event.set}
            plain["cancel"] = scopes[me - 1].cancel
            with scopes[me]:
                for action, way in program:
                    try:
                        match action:
                            case "loop":
                                async for message in rx:
                                    seen.append(message)
                            case "release" | "up" | "set" | "cancel":
                                plain[action]()
                            case "spawn":
                                nursery.start_soon(semaphore.acquire)
                            case "collect":
                                seen.append(await way(collect, rx))
                            case _:
                                seen.append(await perform(me, action, way))
                    except Exception as error:
                        seen.append(type(error).__name__)

        seen = [[] for _ in programs]
        async with trio.open_nursery() as nursery:
            await PAR(*map(process, range(3), programs, seen))
            nursery.cancel_scope.cancel()
        left = [rx.statistics().current_buffer_used, *rx._state.data]
        outcomes.add(repr((seen, left, lock.locked(), semaphore.value)))

    compare(main)


guards = st.lists(st.integers(0, 2), min_size=1, max_size=2)
steps = st.tuples(st.sampled_from(["send", "send", "alt", "hurry"]), guards)
loops = st.lists(st.lists(steps, min_size=1, max_size=2), min_size=2, max_size=4)


def endless(programs, rounds, buffer):
    async def main(histories):
        channels = [Channel(shared=True, buffer=buffer * (at == 0)) for at in range(3)]

        async def process(me, program):
            history = (me,)
            for kind, chosen in program * rounds:
                if kind == "send":
                    result = await channels[chosen[0]].writer.send(me)
                else:
                    timer = TIMEOUT(1 + me).when(kind == "hurry")
                    result = await ALT(*(channels[at].reader for at in chosen), timer)
                histories.add(history := (*history, result))

        try:
            await PAR(*(process(*entry) for entry in enumerate(programs)))
        finally:
            histories.add(None)

    async def patient(histories):
        with trio.move_on_after(50):
            await main(histories)

    return patient


@conclusive(0.06)
@given(loops, st.integers(0, 1), st.integers(2, 4))
def test_with_a_depth(programs, buffer, depth):
    compare(endless(programs, 3, buffer), depth=depth)


@conclusive(0.05)
@given(loops, st.integers(0, 1))
def test_with_early_timers(programs, buffer):
    compare(endless([program[:1] for program in programs[:2]], 1, buffer), early_timers=True)


PI = "sync resign claim turn send receive hold ended close push pull poll"


@conclusive(0.1)
@given(
    st.lists(st.lists(st.sampled_from(PI.split()), min_size=1, max_size=2), min_size=2, max_size=3),
    st.integers(0, 1),
)
def test_with_barriers_claims_and_their_kin(programs, buffer):
    async def main(outcomes):
        barrier, c = csplink.Barrier(2), Channel(shared=True, buffer=buffer)

        async def claim(me):
            async with c.writer.claim():
                await c.writer.send(me)

        async def turn(me):
            async with c.reader.claim():
                return await c.reader.receive()

        async def hold(me):
            async with c.reader.extended() as message:
                await barrier.sync()
                return message

        async def process(me, program, seen):
            plain = {"resign": barrier.resign, "close": c.writer.close}
            plain |= {"push": lambda: c.writer.send_nowait(me), "pull": c.reader.receive_nowait}
            calls = {"claim": claim, "turn": turn, "hold": hold, "send": c.writer.send}
            calls |= {"sync": lambda _: barrier.sync(), "receive": lambda _: c.reader.receive()}
            calls |= {"ended": lambda _: ALT(c.reader.ended, c.reader)}
            calls |= {"poll": lambda _: ALT(c.reader.ended, TIMEOUT(0))}
            with trio.move_on_after(100 + me):
                for action in program:
                    try:
                        seen.append(plain[action]() if action in plain else await calls[action](me))
                    except Exception as error:
                        seen.append(type(error).__name__)

        seen = [[] for _ in programs]
        await PAR(*map(process, range(3), programs, seen))
        outcomes.add(repr(seen))

    compare(main)
