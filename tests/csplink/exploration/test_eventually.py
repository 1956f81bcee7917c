"""Starvation, on networks whose verdicts are known from textbooks or from a short argument."""

import inspect
import math
import re

import pytest
import trio
from helpers import python

from csplink import (
    AFTER,
    ALT,
    PAR,
    PLACED_PAR,
    PRI_ALT,
    PROCESSOR,
    SKIP,
    STOP,
    TIMEOUT,
    Channel,
    Deadlock,
    Incomplete,
    Livelock,
    Trace,
    UsageError,
    choose,
    eventually,
    explore,
    simulate,
)


@pytest.fixture(params=[True, False], ids=["tables", "reference"])
def search(request):
    if not request.param and request.node.callspec.params.get("placed"):
        pytest.skip("links have too many orders for the reference search")

    def search(main, *args, endless=True, **options):
        return explore(main, *args, endless=endless, reduce=request.param, time_limit=60, **options)

    return search


@pytest.fixture
def starved(search, monkeypatch):
    """The label of the block in which a process can stay, or None after a proof.

    Each report is checked by a long replay, whose second half must not let that process out.
    """

    def starved(main, *args, **options):
        try:
            assert search(main, *args, **options).complete
        except Livelock as error:
            found = re.match(r".* can stay for ever in eventually\('(.*?)'\)", str(error))
            assert found, error
            assert error.schedule.startswith("v3:")
            stays = [open_stays(monkeypatch, main, args, error.schedule, n) for n in (300, 1200)]
            assert found[1] in {label for label, _ in stays[0] & stays[1]}
            return found[1]
        return None

    return starved


def open_stays(monkeypatch, main, args, schedule, steps):
    """The blocks that a replay is in when it is cut off, as labels and serial numbers."""
    entered, left = [], set()

    def leave(block, *_):
        if trio.current_effective_deadline() > -math.inf:  # or the run is being cut off
            left.add(block)

    with monkeypatch.context() as patch, pytest.raises(Livelock):
        patch.setattr(eventually, "__enter__", lambda block: entered.append(block))
        patch.setattr(eventually, "__exit__", leave)
        simulate(main, *args, schedule=schedule, max_steps=steps)
    return {(block.label, at) for at, block in enumerate(entered) if block not in left}


async def spin():
    while True:
        await SKIP


# Mutual exclusion, as Ben-Ari develops it.


class Protocol:
    def __init__(self):
        self.flags, self.turn = [False, False], 0

    def release(self, me):
        self.flags[me] = False


class FirstAttempt(Protocol):
    async def acquire(self, me, other):
        while self.turn == other:
            await SKIP

    def release(self, me):
        self.turn = 1 - me


class SecondAttempt(Protocol):
    async def acquire(self, me, other):
        while self.flags[other]:
            await SKIP
        await SKIP
        self.flags[me] = True


class ThirdAttempt(Protocol):
    async def acquire(self, me, other):
        self.flags[me] = True
        await SKIP
        while self.flags[other]:
            await self.contend(me, other)

    async def contend(self, me, other):
        await SKIP


class FourthAttempt(ThirdAttempt):
    async def contend(self, me, other):
        for flag in (False, True):
            self.flags[me] = flag
            await SKIP


class Dekker(ThirdAttempt):
    async def contend(self, me, other):
        if self.turn == other:
            self.flags[me] = False
            while self.turn == other:
                await SKIP
            self.flags[me] = True
        await SKIP

    def release(self, me):
        self.turn, self.flags[me] = 1 - me, False


class Peterson(Protocol):
    async def acquire(self, me, other):
        self.flags[me] = True
        await SKIP
        self.turn = other
        await SKIP
        while self.flags[other] and self.turn == other:
            await SKIP


class AtomicTestAndSet(Protocol):
    async def acquire(self, me, other):
        while any(self.flags):
            await SKIP
        self.flags[me] = True


async def two_contenders(protocol_type, may_retire=False):
    protocol, critical = protocol_type(), [False]

    async def contender(me):
        while not (may_retire and me and choose(False, True)):
            with eventually("gets in"):
                await protocol.acquire(me, 1 - me)
            assert not critical[0], "both are in"
            critical[0] = True
            await SKIP
            critical[0] = False
            protocol.release(me)
            await SKIP

    await PAR(contender(0), contender(1))


@pytest.mark.parametrize("protocol", [FirstAttempt, Dekker, Peterson])
def test_these_let_each_contender_in(starved, protocol):
    assert starved(two_contenders, protocol) is None


@pytest.mark.parametrize("protocol", [ThirdAttempt, FourthAttempt, AtomicTestAndSet])
def test_these_can_keep_one_out(starved, protocol):
    assert starved(two_contenders, protocol) == "gets in"


def test_the_second_attempt_lets_both_in(search):
    with pytest.RaisesGroup(pytest.RaisesExc(AssertionError, match="both are in")):
        search(two_contenders, SecondAttempt)


@pytest.mark.parametrize(("protocol", "label"), [(FirstAttempt, "gets in"), (Peterson, None)])
def test_only_strict_turns_need_the_other_to_keep_coming(starved, protocol, label):
    assert starved(two_contenders, protocol, True) == label


# Choice and queues.


async def ask(label, out):
    while True:
        with eventually(label):
            await out.send(label)


async def serve(alt, *sources):
    while True:
        await alt(*sources)


async def drain(source):
    while True:
        await source.receive()


async def side_by_side(placed, *processes):
    """Each is a function and its arguments. If *placed*, all but the first get a processor."""
    if placed:
        (first, *args), *rest = processes
        await PAR(first(*args), PLACED_PAR(*(PROCESSOR(*process) for process in rest)))
    else:
        await PAR(*(function(*args) for function, *args in processes))


async def two_clients(alt, placed=False, buffer=0):
    a, b = Channel("a", buffer=buffer), Channel("b", buffer=buffer)
    clients = (ask, "first", a.writer), (ask, "second", b.writer)
    await side_by_side(placed, (serve, alt, a.reader, b.reader), *clients)


async def one_client(placed, buffer):
    c = Channel("c", buffer=buffer)
    await side_by_side(placed, (drain, c.reader), (ask, "sent", c.writer))


async def one_queue(placed):
    c = Channel("c", shared=True)
    await side_by_side(placed, (drain, c.reader), *((ask, n, c.writer) for n in "ab"))


async def poll(source):
    while True:
        with eventually("hears"):
            while (await PRI_ALT(source, SKIP))[0]:
                await SKIP


async def polled(placed):
    c = Channel("c")
    await side_by_side(placed, (poll, c.reader), (ask, "sent", c.writer))


async def poll_to_send(out):
    while True:
        await PRI_ALT(out.offer(None), SKIP)
        await SKIP


async def both_poll(placed):
    c = Channel("c")
    await side_by_side(placed, (poll, c.reader), (poll_to_send, c.writer))


anywhere = pytest.mark.parametrize("placed", [False, True], ids=["local", "placed"])


@anywhere
@pytest.mark.parametrize(("alt", "label"), [(ALT, None), (PRI_ALT, "second")])
def test_only_pri_alt_passes_a_client_over(starved, placed, alt, label):
    assert starved(two_clients, alt, placed) == label


@anywhere
def test_a_guard_that_is_never_ready_does_not_make_those_below_it_unfair(starved, placed):
    def alt(*sources):
        return PRI_ALT(Channel("stop").reader, ALT(*sources))

    assert starved(two_clients, alt, placed) is None


@pytest.mark.parametrize(("alt", "label"), [(ALT, None), (PRI_ALT, "second")])
def test_buffers_make_no_difference_to_that(starved, alt, label):
    assert starved(two_clients, alt, False, 1) == label


@anywhere
@pytest.mark.parametrize("buffer", [0, 1])
def test_a_lone_client_is_served(starved, placed, buffer):
    assert starved(one_client, placed, buffer) is None


@anywhere
def test_a_shared_end_serves_all(starved, placed):
    assert starved(one_queue, placed) is None


@anywhere
def test_a_poll_finds_a_sender_that_waits(starved, placed):
    assert starved(polled, placed) is None


@anywhere
def test_an_alt_takes_skip_twice_running_however_busy_its_channel(starved, placed):
    async def worker(source):
        while True:
            with eventually("rests"):
                skips = 0
                while skips < 2:
                    skips = skips + 1 if (await ALT(source, SKIP))[0] else 0

    async def main():
        c = Channel("c")
        await side_by_side(placed, (worker, c.reader), (chatter, c.writer))

    assert starved(main) is None


def test_two_peers_that_both_offer_and_listen_each_come_to_listen(starved):
    async def peer(out, source):
        while True:
            with eventually("listens"):
                while (await ALT(out.offer(0), source))[0] == 0:
                    pass

    async def main():
        a, b = Channel("a"), Channel("b")
        await PAR(peer(a.writer, b.reader), peer(b.writer, a.reader))

    assert starved(main) is None


def test_a_loop_that_needs_a_real_pick_to_go_one_way_is_no_livelock():
    """The client also waits on a link, so the rules do not know that it has queued on y."""

    async def remote(kick, link):
        async for _ in kick:
            await link.send(0)

    async def near(kick, link):
        x, y, bell = Channel("x"), Channel("y"), Channel("bell", buffer=1)

        async def client():
            while True:
                bell.writer.send_nowait(0)
                await ALT(link, y.writer.offer(1))

        async def server():
            while True:
                with eventually("serves y"):
                    while await bell.reader.receive() == (await ALT(x.reader, y.reader))[0]:
                        await kick.send(0)

        await PAR(client(), chatter(x.writer), server())

    async def main():
        kick, link = Channel("kick"), Channel("link")
        await PLACED_PAR(
            PROCESSOR(near, kick.writer, link.reader), PROCESSOR(remote, kick.reader, link.writer)
        )

    with pytest.raises(Incomplete, match="did not happen under simulate"):
        explore(main, endless=True, max_schedules=8, max_steps=60)


def test_two_that_poll_never_meet(starved):
    assert starved(both_poll, False) == "hears"


async def hold_in_turn(hold, count):
    async def holder():
        while True:
            with eventually("holds it"):
                async with hold():
                    await SKIP

    await PAR(*(holder() for _ in range(count)))


async def claims():
    await hold_in_turn(Channel(shared=True).writer.claim, 3)


async def lock():
    held = trio.Lock()
    await hold_in_turn(lambda: held, 2)


async def semaphore():
    held = trio.Semaphore(1)
    await hold_in_turn(lambda: held, 2)


@pytest.mark.parametrize("main", [claims, lock, semaphore])
def test_those_who_queue_get_their_turn(starved, main):
    assert starved(main) is None


@pytest.mark.parametrize("buffer", [0, 1])
@anywhere
def test_claims_that_follow_each_other_leave_no_gap_for_a_plain_send(placed, buffer):
    async def claimer(out):
        while True:
            async with out.claim():
                await out.send("claimed")

    async def claimers(out):
        await PAR(claimer(out), claimer(out))

    async def main():
        c = Channel("c", buffer=buffer, shared=True)
        await side_by_side(
            placed, (drain, c.reader), (claimers, c.writer), (ask, "plain", c.writer)
        )

    with pytest.raises((Livelock, Deadlock), match="ask"):
        explore(main, endless=True, time_limit=60)


@pytest.mark.parametrize("alt", [ALT, PRI_ALT])
def test_a_priority_between_local_channels_beside_a_link_is_not_taken_for_a_draw(alt):
    """The rules cannot say who waits first there, so the tables must give way."""

    async def client(a, b, stop):
        while True:
            await alt(a.offer(0), b.offer(0), stop)

    async def server(a, b, stop, log):
        while True:
            with eventually("takes b"):
                while (await PRI_ALT(a, b, stop))[0] != 1:
                    pass
            await log.send(0)

    async def node(*stops):
        a, b, log = Channel("a"), Channel("b"), Channel("log")
        await PAR(
            client(a.writer, b.writer, stops[0]),
            server(a.reader, b.reader, stops[1], log.writer),
            drain(log.reader),
        )

    async def main():
        await PLACED_PAR(PROCESSOR(node, Channel().reader, Channel().reader))

    with pytest.raises(Incomplete, match="reference search, since a process polls"):
        explore(main, endless=True, max_schedules=3, max_steps=300)


def test_one_who_only_tries_a_lock_may_never_get_it(starved):
    async def main():
        held = trio.Lock()

        async def regular():
            while True:
                async with held:
                    await SKIP

        async def shy():
            with eventually("finds it free"):
                while held.locked():
                    await SKIP

        await PAR(regular(), shy())

    assert starved(main) == "finds it free"


@pytest.mark.parametrize(("faces", "label"), [((0, 1), None), ((0, 2), "three in a row")])
def test_choose_gives_every_run_of_luck_that_is_possible(starved, faces, label):
    async def main():
        with eventually("three in a row"):
            streak = 0
            while streak < 3:
                streak = streak + 1 if choose(*faces) == 1 else 0
                await SKIP

    assert starved(main) == label


def test_the_scheduler_may_look_at_a_coin_before_it_lets_another_look(starved):
    async def main():
        heads = [False]

        async def toss():
            while True:
                heads[0] = choose(False, True)
                await SKIP

        async def watch():
            with eventually("sees heads"):
                while not heads[0]:
                    await SKIP

        await PAR(toss(), watch())

    assert starved(main) == "sees heads"


# Timers.


async def spin_until_woken():
    woken = trio.Event()

    async def alarm():
        await TIMEOUT(1)
        woken.set()

    async def spinner():
        with eventually("woken"):
            while not woken.is_set():
                await SKIP

    await PAR(alarm(), spinner())


async def spin_until_cancelled():
    with trio.move_on_after(1), eventually("cancelled"):
        await spin()


@pytest.mark.parametrize("main", [spin_until_woken, spin_until_cancelled])
def test_a_timer_ends_a_spin(starved, main):
    assert starved(lambda: PAR(main(), spin())) is None


def test_it_does_so_even_if_timers_were_not_to_be_early(starved):
    assert starved(spin_until_woken, early_timers=False) is None


def test_a_deadline_round_main_ends_a_spin_too(search):
    async def main():
        with trio.fail_after(60), eventually("ends"):
            await spin()

    with pytest.raises(trio.TooSlowError):
        search(main)


def test_a_loop_of_decimal_sleeps_is_not_let_out_by_rounding(monkeypatch):
    async def main():
        busy = [False]

        async def hog():
            while True:
                busy[0] = True
                await trio.sleep(0.1)
                await trio.sleep(0.2)
                busy[0] = False
                await SKIP

        async def poller():
            while True:
                with eventually("finds it free"):
                    await trio.sleep(0.3)
                    while busy[0]:
                        await trio.sleep(0.3)

        await PAR(hog(), poller())

    with pytest.raises(Livelock) as caught:
        explore(main, endless=True)
    early, late = (open_stays(monkeypatch, main, (), caught.value.schedule, n) for n in (30, 3000))
    assert early == late != set()


def test_a_timer_need_not_be_early_if_all_wait_for_it(starved):
    async def main():
        while True:
            with eventually("wakes"):
                await TIMEOUT(1)

    assert starved(main, early_timers=False) is None


async def chatter(out):
    while True:
        await out.send(None)


async def wait_for_timer(make_timer):
    c = Channel("c")

    async def listener():
        with c.reader, eventually("times out"):
            while (await PRI_ALT(make_timer(), c.reader))[0]:
                pass

    async def talker():
        try:
            await chatter(c.writer)
        except trio.BrokenResourceError:
            return

    await PAR(listener(), talker())


def test_a_timeout_that_is_set_anew_need_never_fire(starved):
    assert starved(wait_for_timer, lambda: TIMEOUT(1)) == "times out"


def test_a_fixed_time_that_is_polled_is_not_said_never_to_come(search):
    async def main():
        end = trio.current_time() + 1
        await wait_for_timer(lambda: AFTER(end))

    with pytest.raises(Incomplete, match="polls with AFTER"):
        search(main)


@pytest.mark.parametrize("reads", [True, False])
def test_what_follows_a_loop_on_the_clock_is_not_passed_unseen(search, reads):
    async def main():
        end = trio.current_time() + 1
        while trio.current_time() < end if reads else (await PRI_ALT(AFTER(end), SKIP))[0]:
            await SKIP
        raise KeyError

    with pytest.raises(Incomplete, match="reads the clock"):
        search(main)


def test_a_loop_that_reads_the_clock_has_no_verdict(search):
    async def main():
        end = trio.current_time() + 1
        with eventually("time is up"):
            while trio.current_time() < end:
                await SKIP

    with pytest.raises(Incomplete, match="clock"):
        search(main, endless=False)


@pytest.mark.parametrize("alt", [ALT, PRI_ALT])
def test_a_depth_proves_nothing_about_for_ever(search, alt):
    with pytest.raises(Incomplete, match="eventually"):
        search(two_clients, alt, endless=False, depth=3)


# Blocks.


@pytest.mark.parametrize(("inner_ends", "label"), [(True, "outer"), (False, "inner")])
def test_the_innermost_block_that_is_never_left_is_named(starved, inner_ends, label):
    async def main():
        with eventually("outer"):
            while True:
                with eventually("inner"):
                    await (SKIP if inner_ends else spin())

    assert starved(main) == label


def test_to_leave_and_enter_in_one_step_is_to_leave(starved):
    async def main():
        block = eventually("again")
        while True:
            with block:
                await SKIP

    assert starved(main) is None


def test_an_error_leaves_a_block(starved):
    async def main():
        while True:
            try:
                with eventually("fails"):
                    await SKIP
                    raise KeyError
            except KeyError:
                await SKIP

    assert starved(main) is None


def test_a_cancellation_leaves_a_block(starved):
    async def child():
        with eventually("cancelled"):
            await spin()

    async def main():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(child)
            await SKIP
            nursery.cancel_scope.cancel()

    assert starved(main) is None


async def retry():
    while choose(True, False):
        await SKIP


@pytest.mark.parametrize(("other", "label"), [(retry, None), (spin, "joins")])
def test_a_block_round_a_par_waits_for_all_of_it(starved, other, label):
    async def main():
        with eventually("joins"):
            await PAR(retry(), other())

    assert starved(main) == label


def test_a_network_need_not_be_called_endless_to_starve(starved):
    assert starved(two_clients, PRI_ALT, endless=False) == "second"


def test_a_cancelled_spin_inside_a_shield_is_reported_and_its_replay_ends(search):
    async def main():
        with trio.CancelScope(shield=True), eventually():
            await spin()

    with pytest.raises(Livelock) as caught:
        search(main)
    with pytest.raises(Livelock):
        simulate(main, schedule=caught.value.schedule, max_steps=10)


def test_a_block_that_another_process_leaves_is_refused(search):
    async def main():
        block = eventually("handed over")

        async def leave():
            block.__exit__()

        block.__enter__()
        await PAR(leave())

    with pytest.raises(UsageError, match="entered by one process and left by another"):
        search(main)


def test_a_spin_outside_every_block_is_no_starvation(starved):
    async def main():
        with eventually("briefly"):
            await retry()
        await spin()

    assert starved(main) is None


@pytest.mark.parametrize("others", [[], [spin]])
def test_to_stop_in_a_block_is_a_deadlock(search, others):
    async def stuck():
        with eventually("goes on"):
            await STOP

    with pytest.raises((Deadlock, Livelock) if others else Deadlock, match="stuck"):
        search(lambda: PAR(stuck(), *(other() for other in others)))


@pytest.mark.parametrize("condition", [True, lambda: True])
def test_a_condition_is_no_label(condition):
    with pytest.raises(TypeError, match="takes a label"):
        eventually(condition)


# Reports.


@pytest.fixture
def report(search):
    with pytest.raises(Livelock) as caught:
        search(two_clients, PRI_ALT)
    return caught.value


def test_a_report_names_the_process_the_label_and_the_line(report):
    lines, start = inspect.getsourcelines(ask)
    line = start + next(at for at, text in enumerate(lines) if "eventually" in text)
    heading = f"ask[1] can stay for ever in eventually('second') at {__file__}:{line}"
    assert str(report).splitlines()[0] == heading
    assert repr(report.schedule) in str(report)


def test_its_schedule_serves_only_the_other_for_as_long_as_it_is_played(report):
    with Trace() as trace, pytest.raises(Livelock):
        simulate(two_clients, PRI_ALT, schedule=report.schedule, max_steps=5000)
    later = [message.channel for message in trace.messages[len(report.trace.messages) :]]
    assert len(later) > 1000
    assert set(later) == {"a"}


def test_its_diagram_marks_the_loop(report):
    _, loop = report.trace.to_mermaid_sequence().split("loop for ever\n")
    *arrows, note, end = (line.strip() for line in loop.splitlines())
    assert arrows
    assert all("->>" in arrow and "first" in arrow for arrow in arrows)
    assert re.fullmatch(r"Note .*stays in eventually.*second.*", note)
    assert end == "end"


def test_outside_explore_the_marks_do_nothing_and_load_no_tool():
    program = """if True:
        import sys, csplink

        async def main():
            with csplink.eventually("left"):
                print(csplink.reached("here"))

        before = set(sys.modules)
        csplink.run(main)
        print([name for name in set(sys.modules) - before if name.startswith("csplink")])
    """
    done = python("-c", program)
    assert done.stdout.splitlines() == ["None", "['csplink._core.liveness']"], done.stderr
