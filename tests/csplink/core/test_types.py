"""What mypy makes of users' programs."""

import re

from helpers import ROOT, python

PROGRAM = """
from typing import Any, assert_type
import trio, csplink
from csplink import ALT, PAR, PRI_ALT, PRI_PAR, SEQ, SKIP, TIMEOUT, Reader, Writer
from csplink import PROCESSOR, Channel
from csplink.components import emit, transform

async def sink(numbers: Reader[int]) -> None: ...

async def ends() -> None:
    c = Channel[int]()
    await c.writer.send(1)
    await c.writer.send("x")  # wrong
    text: str = await c.reader.receive()  # wrong
    c.writer.offer("x")  # wrong
    PROCESSOR(sink, c.reader)
    PROCESSOR(sink, c.writer)  # wrong

async def length(word: str) -> int:
    return len(word)

async def main(numbers: Reader[int], words: Reader[str], out: Writer[int]) -> list[int]:
    number, word = await PAR(numbers.receive(), words.receive())
    assert_type(number, int)
    word.bit_length()  # wrong
    *_, last = await SEQ(SKIP, SKIP, SKIP, SKIP, SKIP, words.receive())
    assert_type(last, str)
    assert_type((await PAR(numbers.receive()))[0], int)
    assert_type(await PAR(*(numbers.receive() for _ in "ab")), list[Any])
    _, maybe = await PRI_ALT(numbers, TIMEOUT(1))
    maybe.upper()  # wrong
    await transform(length, words, out)
    await transform(len, words, out)
    await transform(str, numbers, out)  # wrong
    await emit(numbers, out)

    # These were right when results had no types.
    results = await PAR(numbers.receive(), numbers.receive())
    results.append(3)
    results[0] = sum(results + [1])
    assert results == [1, 2]
    more: list[object] = await PAR(numbers.receive(), words.receive())
    for one in await PAR(numbers.receive(), numbers.receive()):
        print(one + 1, more)
    match await ALT(numbers, TIMEOUT(1)):
        case 0, n:
            print(n + 1)
        case 1, None:
            pass
    index, nothing = await ALT(TIMEOUT(1), SKIP)
    _, either = await ALT(numbers, words, TIMEOUT(1))
    either.upper()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(PAR, SKIP, SKIP, SKIP)
        nursery.start_soon(transform, len, words, out)
    csplink.run(SEQ, SKIP, SKIP)
    for construct in PAR, PRI_PAR:
        await construct(SKIP)
    return await PAR(numbers.receive(), numbers.receive())
"""


def test_mypy_finds_the_wrong_lines_and_no_others():
    said = python("-m", "mypy", "--strict", "--config-file=", "-c", PROGRAM, cwd=ROOT).stdout
    wrong = {at for at, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# wrong")}
    assert set(map(int, re.findall(r"<string>:(\d+): error", said))) == wrong, said
