"""Small placed networks drawn by Hypothesis, and what must hold of them on any backend."""

import itertools
from collections import Counter, defaultdict

import attrs
import trio
from hypothesis import strategies as st

from csplink import ALT, PAR, PLACED_PAR, PRI_ALT, PROCESSOR, SKIP, TIMEOUT, Channel

IN, OUT = "in", "out"


@attrs.frozen
class Network:
    kinds: list  # each channel's options
    programs: list  # each process's operations
    sites: list  # each process's processor; 0 is the caller
    nested: bool = False  # each processor is placed by the one before it


@st.composite
def networks(draw, processes=4, length=5, channels=3, polls=True):
    count = draw(st.integers(2, processes))
    options = [{}, {}, {"buffer": 1}, {"buffer": 2}]
    options += [{"shared": True, **kind} for kind in options[:3]]
    kinds = draw(st.lists(st.sampled_from(options), min_size=1, max_size=channels))
    ends = [[] for _ in range(count)]
    for at, kind in enumerate(kinds):
        for way in IN, OUT:
            most = count if kind.get("shared") else 1
            for me in sorted(draw(st.sets(st.integers(0, count - 1), min_size=1, max_size=most))):
                ends[me].append((way, at))
    programs = []
    for mine in ends:
        end = st.sampled_from(mine or [None])
        guards = st.lists(end, min_size=1, max_size=3, unique=True)
        brief = st.sampled_from([0, 1, 2, 3, 5])
        usual = [st.tuples(st.just("do"), end), st.tuples(st.just("alt"), guards, st.none())]
        rare = [st.tuples(st.just("close"), end), st.tuples(st.just("pri"), guards, st.none())]
        if polls:
            rare += [
                st.tuples(st.just("hurry"), end, brief),
                st.tuples(st.sampled_from(["alt", "pri"]), guards, brief),
                st.tuples(st.just("sleep"), brief),
            ]
        operation = st.sampled_from(usual * 3 + rare).flatmap(lambda strategy: strategy)
        programs.append(draw(st.lists(operation, min_size=1, max_size=length)) if mine else [])
    sites = draw(st.lists(st.integers(0, 3), min_size=count, max_size=count).filter(any))
    return Network(kinds, programs, sites, draw(st.booleans()))


@st.composite
def crowds(draw):
    """Every process on a processor of its own, again and again in an ALT over all its ends."""
    count = draw(st.integers(2, 4))
    options = st.sampled_from([{}, {}, {"shared": True}, {"shared": True, "buffer": 1}])
    kinds = draw(st.lists(options, min_size=2, max_size=4))
    ends = [[] for _ in range(count)]
    for at, kind in enumerate(kinds):
        order = draw(st.permutations(range(count)))
        for turn, me in enumerate(order if kind else order[:2]):
            ends[me].append(((IN, OUT)[turn % 2], at))
    ticks = st.sampled_from([None, None, 1, 3])
    offset, nested = draw(st.integers(0, 1)), draw(st.booleans())
    programs = [[(draw(st.sampled_from(["alt", "pri"])), mine, draw(ticks))] * 4 for mine in ends]
    programs = [program * bool(mine) for program, mine in zip(programs, ends, strict=True)]
    return Network(kinds, programs, [site + offset for site in range(count)], nested)


@st.composite
def latencies(draw):
    """A function that makes one for a run. Each way has its own, which may change as it is used."""
    times = st.sampled_from([0, 0.1, 0.5, 1, 2])
    cycles = draw(st.lists(st.lists(times, min_size=1, max_size=3), min_size=1, max_size=5))

    def make():
        ways = defaultdict(map(itertools.cycle, itertools.cycle(cycles)).__next__)
        return lambda *way: next(ways[way])

    return make


def ends_used(program):
    ends = set()
    for kind, what, *_ in program:
        ends.update(what if kind in ("alt", "pri") else [] if kind == "sleep" else [what])
    return sorted(ends)


async def _perform(operation, ends, message, tick):
    """Return the end on which something happened, with the message, or None."""

    async def plain(end):
        if end[0] == IN:
            return end, await ends[end].receive()
        await ends[end].send(message)
        return end, message

    match operation:
        case "do", end:
            return await plain(end)
        case "hurry", end, ticks:
            with trio.move_on_after(ticks * tick):
                return await plain(end)
        case "close", end:
            ends[end].close()
        case "sleep", ticks:
            await trio.sleep(ticks * tick)
        case kind, chosen, ticks:
            guards = [ends[end] if end[0] == IN else ends[end].offer(message) for end in chosen]
            guards += [] if ticks is None else [TIMEOUT(ticks * tick) if ticks else SKIP]
            index, value = await (ALT if kind == "alt" else PRI_ALT)(*guards)
            if index < len(chosen):
                return chosen[index], value if chosen[index][0] == IN else message
    return None


async def _process(me, program, ends, tick, patience):
    """What each operation did. If one is blocked for good, the last entry says so."""
    seen = []
    with trio.move_on_after(patience):
        for number, operation in enumerate(program):
            try:
                seen.append(await _perform(operation, ends, (me, number), tick))
            except (trio.EndOfChannel, trio.BrokenResourceError, trio.ClosedResourceError) as error:
                seen.append(type(error).__name__)
        return tuple(seen)
    return (*seen, "blocked")


async def run_site(jobs, tick, patience, start):
    if start is not None:  # real processors come up at different times
        await start[0].send(None)
        await start[1].receive()
    return await PAR(*(_process(*job, tick, patience) for job in jobs))


async def _nest(first, rest, backend):
    """Return the results of each site."""
    inner = [PROCESSOR(_nest, rest[0], rest[1:], backend)] if rest else []
    mine, theirs = await PAR(run_site(*first), PLACED_PAR(*inner, backend=backend))
    return [mine, *itertools.chain(*theirs)]


def wire(network):
    """Return every handle with its end's name, and each site's processes with their handles."""
    channels = [Channel(f"c{at}", **kind) for at, kind in enumerate(network.kinds)]
    handles, jobs = [], {0: []}
    for me, (program, site) in enumerate(zip(network.programs, network.sites, strict=True)):
        ends = {}
        for way, at in ends_used(program):
            end = channels[at].reader if way == IN else channels[at].writer
            ends[way, at] = end.clone() if network.kinds[at].get("shared") else end
        handles += ends.items()
        jobs.setdefault(site, []).append((me, program, ends))
    for at, channel in enumerate(channels):
        for way, end in (IN, channel.reader), (OUT, channel.writer):
            if network.kinds[at].get("shared") and (way, at) in dict(handles):
                end.close()
            else:
                handles.append(((way, at), end))
    return handles, jobs


async def play(network, backend, tick=1, patience=1000, together=False):
    """Return what each process saw, and what is left in each buffer (None if it was closed)."""
    handles, jobs = wire(network)
    here, *far = jobs.values()
    gates = [(Channel(), Channel()) if together else None for _ in far]

    async def caller():
        for gate in filter(None, gates):
            await gate[0].reader.receive()
        await PAR(*(gate[1].writer.send(None) for gate in filter(None, gates)))
        return await run_site(here, tick, patience, None)

    sites = [
        (job, tick, patience, gate and (gate[0].writer, gate[1].reader))
        for job, gate in zip(far, gates, strict=True)
    ]
    if network.nested and backend != "mpi":  # where only the caller can place
        outer = PROCESSOR(_nest, sites[0], sites[1:], backend)
        mine, (theirs,) = await PAR(caller(), PLACED_PAR(outer, backend=backend))
    else:
        placed = [PROCESSOR(run_site, *one) for one in sites]
        mine, theirs = await PAR(caller(), PLACED_PAR(*placed, backend=backend))
    numbers = [job[0] for job in itertools.chain(here, *far)]
    seen = dict(zip(numbers, itertools.chain(mine, *theirs), strict=True))
    return await outcome_of(network, seen, handles)


async def outcome_of(network, seen, handles):
    channels = range(len(network.kinds))
    left = [await _drain([h for end, h in handles if end == (IN, at)]) for at in channels]
    return tuple(seen[me] for me in sorted(seen)), tuple(left)


async def _drain(readers):
    for reader in readers:
        got = []
        try:
            while (choice := await PRI_ALT(reader, SKIP))[0] == 0:
                got.append(choice[1])
        except trio.ClosedResourceError:
            continue
        except trio.EndOfChannel:
            pass
        return tuple(got)
    return None


def check_messages(network, outcome):
    """None is lost, doubled or reordered, and no buffer is overfull."""
    seen, left = outcome
    for at, kind in enumerate(network.kinds):
        sent, got = (
            [[e[1] for e in events if type(e) is tuple and e[0] == (way, at)] for events in seen]
            for way in (OUT, IN)
        )
        rest = list(left[at] or ())
        all_sent, all_got = Counter(itertools.chain(*sent)), Counter(itertools.chain(rest, *got))
        assert all_got <= all_sent, "a message was doubled, or arrived though it was not sent"
        if left[at] is not None or not kind.get("buffer"):  # a closed reader drops its buffer
            assert all_got == all_sent, "a message was lost"
        assert len(rest) <= kind.get("buffer", 0), "a buffer is overfull"
        for messages, sender in itertools.product(got, range(len(seen))):
            numbers = [number for me, number in messages + rest if me == sender]
            assert numbers == sorted(numbers), "messages were reordered"


def check_progress(network, outcome):
    """No process stayed blocked although it had a partner, or its channel had ended."""
    seen, left = outcome
    waiting, closed = {}, Counter()
    for me, (events, program) in enumerate(zip(seen, network.programs, strict=True)):
        done = len(events) - (events[-1:] == ("blocked",))
        closed.update({operation[1] for operation in program[:done] if operation[0] == "close"})
        if done < len(events):
            waiting[me] = ends_used(program[done : done + 1])
    users = Counter(itertools.chain(*map(ends_used, network.programs)))
    for me, ends in waiting.items():
        ended = 0
        for way, at in ends:
            other = (OUT if way == IN else IN, at)
            assert not any(other in waiting[you] for you in waiting if you != me), "partners missed"
            if left[at] is not None and (buffer := network.kinds[at].get("buffer")):
                assert len(left[at]) == (0 if way == IN else buffer), "a buffer was overlooked"
            ended += 0 < users[other] == closed[other]
        assert ended < len(ends), "the end of a channel was missed"
