"""`explore` beside SPIN, on textbook networks: python explore.py [ROUNDS]

It needs `spin` and `gcc`. SPIN's time includes generating and compiling its verifier, at the
faster of -O0 and -O2. csplink's is that of the call. Both must give the known verdict.
"""

import re
import resource as usage
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import trio

import csplink
from csplink import ALT, PAR, SKIP, Channel, Reader, Writer, choose
from csplink.components import collect, emit, transform

SAFE, DEADLOCK, FAILS = "safe", "deadlock", "fails"
LIMIT = 120  # seconds


async def fork(*hands: Reader[None]) -> None:
    while True:
        holder, _ = await ALT(*hands)
        await hands[holder].receive()


async def philosopher(*round_of_sends: Writer[None]) -> None:
    while True:
        for channel in round_of_sends:
            await channel.send(None)


async def butler(sitting: list[Channel[None]], rising: list[Channel[None]]) -> None:
    free = len(sitting) - 1
    while True:
        admitted = [channel.reader.when(free > 0) for channel in sitting]
        index, _ = await ALT(*admitted, *(channel.reader for channel in rising))
        free += -1 if index < len(sitting) else 1


async def philosophers(size: int, left_handed: bool, has_butler: bool) -> None:
    left, right, sitting, rising = ([Channel[None]() for _ in range(size)] for _ in range(4))
    processes = [fork(left[i].reader, right[i - 1].reader) for i in range(size)]
    for i in range(size):
        meal = 2 * ([right[i], left[i]] if left_handed and i == 0 else [left[i], right[i]])
        if has_butler:
            meal = [sitting[i], *meal, rising[i]]
        processes.append(philosopher(*(channel.writer for channel in meal)))
    if has_butler:
        processes.append(butler(sitting, rising))
    await PAR(*processes)


PHILOSOPHERS = """
chan left[SIZE] = [0] of {bit}; chan right[SIZE] = [0] of {bit};
chan sitting = [0] of {bit}; chan rising = [0] of {bit};
proctype fork(chan a, b) { do :: a?_; a?_ :: b?_; b?_ od }
proctype philosopher(chan a, b) {
  do ::
#if HAS_BUTLER
    sitting!0;
#endif
    a!0; b!0; a!0; b!0;
#if HAS_BUTLER
    rising!0;
#endif
  od
}
#if HAS_BUTLER
active proctype butler() {
  byte free = SIZE - 1;
  room: if :: atomic { sitting?_; free--; if :: free == 0; goto crowded :: else fi }
           :: atomic { rising?_; free++ } fi;
  goto room;
  crowded: atomic { rising?_; free++; goto room }
}
#endif
init { byte i; atomic { for (i : 0 .. SIZE - 1) {
  run fork(left[i], right[(i + SIZE - 1) % SIZE]);
  if :: LEFT_HANDED && i == 0; run philosopher(right[i], left[i])
     :: else; run philosopher(left[i], right[i]) fi
} } }
"""


async def lossy(source: Reader[int], out: Writer[int]) -> None:
    async for message in source:
        if choose(True, False):
            await out.send(message)


async def alternating_bit(careless: bool) -> None:
    """Frames are numbered modulo 4. The protocol sees only the low bit, and the check sees both."""
    sent, arrived, acked, heard = (Channel[int](buffer=1) for _ in range(4))

    async def sender() -> None:
        number = 0
        while True:
            if await ALT(heard.reader, sent.writer.offer(number)) == (0, number % 2):
                number = (number + 1) % 4

    async def receiver() -> None:
        expected = 0
        async for number in arrived.reader:
            if careless or number % 2 == expected % 2:
                assert number == expected
                expected = (expected + 1) % 4
            await acked.writer.send(number % 2)

    wires = lossy(sent.reader, arrived.writer), lossy(acked.reader, heard.writer)
    await PAR(sender(), receiver(), *wires)


ALTERNATING_BIT = """
chan sent = [1] of {byte}; chan arrived = [1] of {byte};
chan acked = [1] of {byte}; chan heard = [1] of {byte};
proctype lossy(chan source, out) { byte m; do :: source?m; if :: true; out!m :: true fi od }
active proctype sender() {
  byte number, b;
  do :: sent!number :: heard?b; number = (number + (b == number % 2)) % 4 od
}
active proctype receiver() {
  byte number, expected;
  do :: arrived?number;
    if :: CARELESS || number % 2 == expected % 2;
          assert(number == expected); expected = (expected + 1) % 4
       :: else fi;
    acked!number % 2
  od
}
init { atomic { run lossy(sent, arrived); run lossy(acked, heard) } }
"""


async def candidate(name: int, source: Reader[int], out: Writer[int]) -> bool:
    """Dolev, Klawe and Rodeh's election. The winner's name goes round negated."""
    held = name
    while True:
        await out.send(held)
        if (near := await source.receive()) == held:
            await out.send(-held)
            return -await source.receive() == name
        await out.send(near)
        if near < max(held, await source.receive()):
            break
        held = near
    while True:
        await out.send(passing := await source.receive())
        if passing < 0:
            return -passing == name


async def election(size: int) -> None:
    ring = [Channel[int](buffer=2 * size) for _ in range(size)]
    names = [(size + 2 - i) % size + 1 for i in range(size)]
    nodes = (candidate(names[i], ring[i - 1].reader, ring[i].writer) for i in range(size))
    assert sum(await PAR(*nodes)) == 1


ELECTION = """
chan ring[SIZE] = [2 * SIZE] of {short};
byte leaders;
proctype candidate(short name; chan source, out) {
  xr source; xs out;
  short held = name, near, far;
  do :: out!held; source?near;
    if :: near == held; out!(-held); source?near; goto done :: else fi;
    out!near; source?far;
    if :: near < held || near < far; break :: else; held = near fi
  od;
  do :: source?near; out!near; if :: near < 0; break :: else fi od;
  done: if :: near + name == 0; leaders++ :: else fi
}
init {
  byte i;
  atomic { for (i : 0 .. SIZE - 1) {
    run candidate((SIZE + 2 - i) % SIZE + 1, ring[(i + SIZE - 1) % SIZE], ring[i])
  } }
  timeout; assert(_nr_pr == 1 && leaders == 1)
}
"""


async def cell(source: Reader[int], onward: Writer[int], later: int) -> int:
    least = await source.receive()
    for _ in range(later):
        other = await source.receive()
        await onward.send(max(least, other))
        least = min(least, other)
    return least


async def sorter(size: int) -> None:
    line = [Channel[int](buffer=10) for _ in range(size + 1)]
    values = [(37 * i + 11) % 101 for i in range(size)]
    cells = (cell(line[i].reader, line[i + 1].writer, size - 1 - i) for i in range(size))
    assert (await PAR(*cells, emit(values, line[0].writer)))[:-1] == sorted(values)


SORTER = """
chan line[SIZE + 1] = [10] of {byte};
byte kept[SIZE];
proctype feed(chan out) { xs out; byte i; for (i : 0 .. SIZE - 1) { out!(37 * i + 11) % 101 } }
proctype cell(chan source, onward; byte place) {
  xr source; xs onward;
  byte least, other, i;
  source?least;
  for (i : place + 1 .. SIZE - 1) {
    source?other;
    if :: other < least; onward!least; least = other :: else; onward!other fi
  }
  kept[place] = least
}
init {
  byte i;
  atomic { run feed(line[0]); for (i : 0 .. SIZE - 1) { run cell(line[i], line[i + 1], i) } }
  timeout; assert(_nr_pr == 1);
  for (i : 1 .. SIZE - 1) { assert(kept[i - 1] < kept[i]) }
}
"""


async def stage(source: Reader[int], nursery: trio.Nursery) -> None:
    if (prime := await anext(source, None)) is None:
        return
    assert all(prime % divisor for divisor in range(2, prime))
    rest = Channel[int]()
    nursery.start_soon(stage, rest.reader, nursery)
    with rest.writer:
        async for number in source:
            if number % prime:
                await rest.writer.send(number)


async def sieve(size: int) -> None:
    numbers = Channel[int]()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(stage, numbers.reader, nursery)
        await emit(range(2, size + 1), numbers.writer)


SIEVE = """
proctype stage(chan source) {
  chan rest = [0] of {byte};
  byte prime, n;
  source?prime;
  if :: prime == 0; goto done :: else fi;
  d_step { for (n : 2 .. prime - 1) { assert(prime % n) }; n = 0 }
  run stage(rest);
  do :: source?n; if :: n == 0; break :: n % prime; rest!n :: else fi od;
  rest!0;
  done: skip
}
init {
  chan numbers = [0] of {byte};
  byte n;
  run stage(numbers); for (n : 2 .. SIZE) { numbers!n }; numbers!0
}
"""


async def resource(me: int, vote: Writer[int], order: Reader[str]) -> object:
    if (told := await ALT(order, SKIP))[0] == 0:
        return told[1]
    if choose(False, True):
        return "abort"
    await vote.send(me)
    return await order.receive()


async def coordinator(votes: Reader[int], orders: list[Writer[str]]) -> None:
    for _ in orders:
        if (await ALT(votes, SKIP))[0]:
            decision = "abort"
            break
    else:
        decision = choose("commit", "abort")
    for order in orders:
        await order.send(decision)


async def two_phase(size: int) -> None:
    """Gray and Lamport's. Anyone may give up before having voted."""
    votes = Channel[int](buffer=size, shared=True)
    orders = [Channel[str](buffer=1) for _ in range(size)]
    resources = (resource(me, votes.writer, one.reader) for me, one in enumerate(orders))
    ends = await PAR(*resources, coordinator(votes.reader, [one.writer for one in orders]))
    assert not {"commit", "abort"} <= set(ends)


TWO_PHASE = """
mtype = {commit, abort};
chan votes = [SIZE] of {byte}; chan orders[SIZE] = [1] of {mtype};
mtype ends[SIZE];
active [SIZE] proctype resource() {
  if :: orders[_pid]?ends[_pid]
     :: true; if :: ends[_pid] = abort :: true; votes!_pid; orders[_pid]?ends[_pid] fi
  fi
}
active proctype coordinator() {
  byte i; mtype decision = abort;
  for (i : 1 .. SIZE) { if :: votes?_ :: true; goto tell fi }
  if :: decision = commit :: true fi;
  tell: i = 0; do :: i < SIZE; orders[i]!decision; i++ :: else; break od;
  timeout; for (i : 1 .. SIZE - 1) { assert(ends[i] == ends[0]) }
}
"""


async def server(*sources: Reader[int]) -> None:
    while True:
        await ALT(*sources)


async def counters(size: int, modulus: int) -> None:
    """Nothing can be left out: there are modulus ** size states."""

    async def count(out: Writer[int], value: int = 0) -> None:
        while True:
            await out.send(value)
            value = (value + 1) % modulus

    channels = [Channel[int]() for _ in range(size)]
    await PAR(*(count(c.writer) for c in channels), server(*(c.reader for c in channels)))


COUNTERS = """
chan turns = [0] of {byte}; byte values[SIZE];
active [SIZE] proctype count() { do :: turns!_pid od }
active proctype server() {
  byte who; do :: atomic { turns?who; values[who] = (values[who] + 1) % MODULUS; who = 0 } od
  assert(values[0] < MODULUS)
}
"""


async def pool(size: int, jobs: int) -> None:
    source, results = Channel[int](shared=True), Channel[int](shared=True)
    ends = zip(source.reader.split(size), results.writer.split(size), strict=True)
    workers = (transform(lambda n: n * n, *pair) for pair in ends)
    got, *_ = await PAR(collect(results.reader), emit(range(jobs), source.writer), *workers)
    assert sorted(got) == [n * n for n in range(jobs)]


POOL = """
chan source = [0] of {byte}; chan results = [0] of {byte};
bool closed; byte working = SIZE, got[JOBS];
active proctype emit() { byte n; for (n : 0 .. JOBS - 1) { source!n }; closed = true }
active [SIZE] proctype work() {
  byte n; do :: source?n; results!n * n :: closed; break od; working--
}
active proctype collect() {
  byte count, sum;
  do :: results?got[count]; sum = sum + got[count]; count++ :: working == 0; break od;
  assert(count == JOBS && sum == (JOBS - 1) * JOBS * (2 * JOBS - 1) / 6)
}
"""


async def bakery(wrap: int) -> None:
    """Lamport's, for two. It fails once the tickets have gone round."""
    tickets, inside = [0, 0], set[int]()

    async def customer(me: int) -> None:
        while True:
            tickets[me] = 1
            await SKIP
            tickets[me] = (tickets[1 - me] + 1) % wrap
            await SKIP
            while 0 < tickets[1 - me] <= tickets[me]:
                await SKIP
            inside.add(me)
            await SKIP
            assert inside == {me}
            inside.remove(me)
            tickets[me] = 0
            await SKIP

    await PAR(customer(0), customer(1))


BAKERY = """
short tickets[2]; byte inside;
active [2] proctype customer() {
  do :: tickets[_pid] = 1; tickets[_pid] = (tickets[1 - _pid] + 1) % WRAP;
    atomic { tickets[1 - _pid] == 0 || tickets[_pid] < tickets[1 - _pid]; inside++ }
    atomic { assert(inside == 1); inside--; tickets[_pid] = 0 }
  od
}
"""


class Case(NamedTuple):
    name: str
    verdict: str
    main: Callable[..., Awaitable[None]]
    model: str
    #: The arguments of `main`, in order. In capitals, they are the model's macros.
    arguments: dict[str, Any]
    endless: bool = False


def table(name: str, verdict: str, size: int, cure: str = "") -> Case:
    arguments = {"size": size, "left_handed": cure == "left", "has_butler": cure == "butler"}
    return Case(f"{size} philosophers{name}", verdict, philosophers, PHILOSOPHERS, arguments, True)


CASES = [
    table("", DEADLOCK, 5),
    table(", one left-handed", SAFE, 10, "left"),
    table(" and a butler", SAFE, 6, "butler"),
    Case("alternating bit", SAFE, alternating_bit, ALTERNATING_BIT, {"careless": False}, True),
    Case("the bit ignored", FAILS, alternating_bit, ALTERNATING_BIT, {"careless": True}, True),
    Case("election among 5", SAFE, election, ELECTION, {"size": 5}),
    Case("7 sorting cells", SAFE, sorter, SORTER, {"size": 7}),
    Case("sieve to 25", SAFE, sieve, SIEVE, {"size": 25}),
    Case("two-phase commit among 5", SAFE, two_phase, TWO_PHASE, {"size": 5}),
    Case("7 counters modulo 4", SAFE, counters, COUNTERS, {"size": 7, "modulus": 4}, True),
    Case("4 workers, 6 jobs", SAFE, pool, POOL, {"size": 4, "jobs": 6}),
    Case("bakery, with 256 tickets", FAILS, bakery, BAKERY, {"wrap": 256}, True),
]


class Outcome(NamedTuple):
    verdict: str
    states: int | None
    seconds: float


def with_explore(case: Case) -> Outcome:
    verdict, states, start = SAFE, None, time.perf_counter()
    try:
        arguments = case.arguments.values()
        found = csplink.explore(case.main, *arguments, endless=case.endless, time_limit=LIMIT)
        states = found.states
    except* csplink.Deadlock:
        verdict = DEADLOCK
    except* AssertionError:
        verdict = FAILS
    return Outcome(verdict, states, time.perf_counter() - start)


def with_spin(case: Case, optimisation: str) -> Outcome:
    macros = [f"-D{name.upper()}={int(value)}" for name, value in case.arguments.items()]
    commands = [
        ["spin", *macros, "-a", "model.pml"],
        ["gcc", optimisation, "-w", "-DSAFETY", "-o", "pan", "pan.c"],
        ["./pan", "-m1000000", "-w20"],
    ]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.pml").write_text(case.model)
        start = time.perf_counter()
        for command in commands:
            text = subprocess.check_output(command, cwd=folder, text=True, timeout=LIMIT)
        seconds = time.perf_counter() - start
    if "pan:1: invalid end state" in text:
        return Outcome(DEADLOCK, None, seconds)
    if "pan:1: assertion violated" in text:
        return Outcome(FAILS, None, seconds)
    if "errors: 0" not in text or "too small" in text or "not completed" in text:
        sys.exit(f"SPIN did not settle {case.name}:\n{text}")
    return Outcome(SAFE, int(re.findall(r"(\d+) states, stored", text)[0]), seconds)


def describe(outcomes: list[Outcome]) -> str:
    states = "" if outcomes[0].states is None else f"{outcomes[0].states:,}"
    return f"{median(one.seconds for one in outcomes):8.2f} {states:>10}"


def compare(case: Case, rounds: int) -> str:
    ours, theirs = [], []
    for _ in range(rounds):
        outcomes = with_explore(case), with_spin(case, "-O0"), with_spin(case, "-O2")
        if any(outcome.verdict != case.verdict for outcome in outcomes):
            sys.exit(f"{case.name}: expected {case.verdict}, but explore and SPIN gave {outcomes}")
        ours.append(outcomes[0])
        theirs.append(min(outcomes[1:], key=lambda outcome: outcome.seconds))
    ratio = median(a.seconds / b.seconds for a, b in zip(ours, theirs, strict=True))
    return f"{case.name:33} {case.verdict:8} {describe(ours)} {describe(theirs)} {ratio:6.2f}"


def cost_of_a_state(size: int, modulus: int) -> str:
    """Of the counters, in a process that has searched nothing large."""
    csplink.explore(counters, 2, 2, endless=True)
    before, start = usage.getrusage(usage.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    states = csplink.explore(counters, size, modulus, endless=True).states
    micros = (time.perf_counter() - start) * 1e6 / states
    memory = (usage.getrusage(usage.RUSAGE_SELF).ru_maxrss - before) * 1024 / states
    return f"{states:9,} states: {micros:.0f} microseconds and {memory:,.0f} bytes each"


if __name__ == "__main__":
    if not (shutil.which("spin") and shutil.which("gcc")):
        sys.exit("This needs spin and gcc.")
    for size, modulus in (4, 10), (5, 10):
        with ProcessPoolExecutor(1) as fresh:
            print(fresh.submit(cost_of_a_state, size, modulus).result())
    print(f"{'':41}{'explore s':>10} {'states':>10} {'SPIN s':>8} {'states':>10} {'ratio':>6}")
    for case in CASES:
        print(compare(case, int(sys.argv[1]) if sys.argv[1:] else 5), flush=True)
