"""Beginners' mistakes get the right hint, and type checkers see what a channel carries."""

import asyncio
import gc

import pytest
import trio
from helpers import ROOT, python

import csplink
from csplink import AFTER, ALT, PAR, PRI_ALT, SEQ, SKIP, TIMEOUT, Barrier, Channel, components


@pytest.mark.parametrize(
    ("statement", "name"),
    [
        ("TIMEOUT(1)", "TIMEOUT"),
        ("AFTER(1)", "AFTER"),
        ("match ALT(Channel().reader, TIMEOUT(1)):\n        case 0, _: pass", "ALT"),
        ("PRI_ALT(SKIP, ALT(TIMEOUT(1)).tagged(0))", "PRI_ALT"),
    ],
)
def test_a_missing_await_warns_once_at_its_line(tmp_path, statement, name):
    script = tmp_path / "app.py"
    script.write_text(f"from csplink import *\nasync def main():\n    {statement}\nrun(main)\n")
    [warning] = [line for line in python(script).stderr.splitlines() if "Warning" in line]
    assert warning.startswith(str(script))
    assert warning.endswith(f"RuntimeWarning: {name}(...) was never awaited")


async def test_guards_that_were_not_chosen_or_not_reached_do_not_warn(recwarn):
    await PRI_ALT(SKIP, TIMEOUT(1), ALT(AFTER(1e12)).tagged(0), TIMEOUT(1).when(False))
    with trio.CancelScope() as scope:
        scope.cancel()
        await SEQ(ALT(TIMEOUT(1)), TIMEOUT(1), PAR(TIMEOUT(1)))
    gc.collect()
    assert not recwarn.list


@pytest.mark.parametrize(
    "process",
    [
        lambda: PAR(SKIP),
        lambda: SEQ(Channel().reader.receive()),
        lambda: csplink.PRI_PAR(SKIP),
        lambda: csplink.PLACED_PAR(),
        lambda: ALT(Channel().reader),
        lambda: TIMEOUT(0),
        lambda: Channel().reader.receive(),
        lambda: Channel(buffer=1).writer.send(1),
        lambda: Channel(shared=True).writer.claim().__aenter__(),
        lambda: Barrier(1).sync(),
        lambda: components.farm(abs, Channel().reader, Channel().writer),
    ],
)
def test_under_asyncio(process):
    async def main():
        await process()

    with pytest.raises(RuntimeError, match=r"needs trio.*asyncio\.to_thread\(csplink\.run"):
        asyncio.run(main())


@pytest.mark.parametrize(
    ("slip", "kind", "hint"),
    [
        (lambda c: c.send(1), AttributeError, "channel.writer.send(x)"),
        (lambda c: c.receive(), AttributeError, "channel.reader.receive()"),
        (lambda c: c.reader.send(1), AttributeError, "the other end, channel.writer"),
        (lambda c: c.writer.receive(), AttributeError, "the other end, channel.reader"),
        (lambda c: components.collect(c), TypeError, "pass channel.reader"),
        (lambda c: components.emit([], c), TypeError, "pass channel.writer"),
        (lambda c: components.identity(c.writer, c.reader), TypeError, "pass channel.reader"),
        (lambda c: ALT(c), TypeError, "pass channel.reader"),
        (lambda c: ALT(c.writer), TypeError, "writer.offer(x)"),
        (lambda c: Channel(int), TypeError, "Channel(protocol=int)"),
        (lambda c: Channel(3), TypeError, "Channel(buffer=3)"),
        (lambda c: PAR(print(end="")), TypeError, "make the function an async def"),
        (lambda c: PAR(c.reader.receive), TypeError, "call it"),
        (lambda c: bool(c.reader.ended), TypeError, "put it in an ALT"),
    ],
)
async def test_hints(slip, kind, hint):
    with pytest.raises(kind) as caught:
        await slip(Channel())
    assert hint in str(caught.value)


TYPED = """
from typing import Any, assert_type
from csplink import ALT, PRI_ALT, TIMEOUT, Channel

async def main() -> None:
    a, b, words = Channel(protocol=int), Channel[int]("b"), Channel("w", protocol=str)
    assert_type(a, Channel[int])
    assert_type(Channel(protocol=list[int]), Channel[list[int]])
    assert_type(await ALT(a.reader, b.reader.when(True)), tuple[int, int])
    assert_type(await PRI_ALT(*[words.reader]), tuple[int, str])
    assert_type(await ALT(a.reader, TIMEOUT(1)), tuple[int, int | Any])
    _, either = await ALT(a.reader, words.reader)
    either.upper()  # as it could be with the first release
    async with words.reader.extended() as word:
        assert_type(word, str)
"""


def test_types(tmp_path):
    (tmp_path / "app.py").write_text(TYPED)
    done = python("-m", "mypy", "--strict", tmp_path / "app.py", cwd=ROOT)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    ("slip", "advice"),
    [
        (lambda: csplink.ALT(csplink.Channel().writer.send(1)), "offer.x., not"),
        (lambda: csplink.ALT(trio.sleep(1)), "pass TIMEOUT"),
        (lambda: csplink.ALT(trio.Event().wait()), "no guard"),
        (lambda: csplink.PAR(csplink.PROCESSOR(trio.sleep, 0)), "PLACED_PAR"),
        (lambda: csplink.PLACED_PAR(csplink.PROCESSOR(int)), "async def"),
        (lambda: csplink.PLACED_PAR(csplink.PROCESSOR(int), backend="local"), "async def"),
    ],
)
def test_a_slip_is_told_what_to_write(slip, advice):
    with pytest.RaisesGroup(pytest.RaisesExc(TypeError, match=advice), allow_unwrapped=True):
        csplink.simulate(slip)
