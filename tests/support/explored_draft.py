"""A network that is being drawn: its processes, their operations, and its source.

An operation is some lines that leave their result in ``x``.
"""

import re

from explored_source import indent

PRELUDE = """
import dataclasses, math
ERRORS = (
    trio.EndOfChannel, trio.BrokenResourceError, trio.ClosedResourceError, trio.WouldBlock,
    UsageError,
)
TABLE = {}
class Box:
    pass
@dataclasses.dataclass
class Record:
    value: int
"""


def caught(lines):
    return ["try:", *indent(lines), "except ERRORS as error:", "    x = type(error).__name__"]


def declarations(keyword, prefix, lines):
    names = sorted(set(re.findall(rf"\b{prefix}\w*", "\n".join(lines))))
    return [f"{keyword} {name}" for name in names]


class Draft:
    """Ends are called r0, w0, r1... Variables whose names begin GLOBAL or cell are of that kind."""

    def __init__(self, random, processes):
        self.random, self.pick = random, random.choice
        self.programs = [[] for _ in range(processes)]
        self.ends = [[] for _ in range(processes)]  # those that each owns
        self.extras = [[] for _ in range(processes)]  # its other arguments
        self.setup, self.channels, self.serial = [], [], 0
        self.posts = set()  # ends that carry ends, and nothing else
        self.variables = []  # lines with which main resets those that processes share
        self.main_takes_part = False

    def fresh(self):
        self.serial += 1
        return self.serial

    def pair(self):
        return self.random.sample(range(len(self.programs)), 2)

    def other(self, me):
        return self.pick([you for you in range(len(self.programs)) if you != me])

    def channel(self, writer, reader, buffers=(0, 0, 0, 1, 2), shared=False):
        at, options = self.fresh(), f"buffer={self.pick(buffers)}" + ", shared=True" * shared
        self.setup.append(f"c{at} = Channel('c{at}', {options})")
        self.ends[writer].append(f"w{at}")
        self.ends[reader].append(f"r{at}")
        return at

    def give(self, name, value, *processes):
        name += str(self.fresh())
        self.setup.append(f"{name} = {value}")
        for me in processes:
            self.extras[me].append(name)
        return name

    def insert(self, me, *operations):
        """In this order, anywhere in the program."""
        program, at = self.programs[me], -1
        for lines in operations:
            at = self.random.randint(at + 1, len(program))
            program.insert(at, (None, lines))

    def plain(self, end):
        return [f"x = await {end}.{'receive()' if end[0] == 'r' else f'send({self.fresh()})'}"]

    def guard(self, end):
        return end if end[0] == "r" else f"{end}.offer({self.fresh()})"

    def poll(self, end):
        return [f"x = {end}.{'receive_nowait()' if end[0] == 'r' else 'send_nowait(0)'}"]

    def message(self):
        if not self.channels or self.random.random() < 0.65:
            writer, reader = self.pair()
            self.channels.append((self.channel(writer, reader), writer, reader))
            at = self.channels[-1][0]
        else:
            at, writer, reader = self.pick(self.channels)
        for me, end in (writer, f"w{at}"), (reader, f"r{at}"):
            self.programs[me].append((end, self.plain(end)))

    def rewrite(self, change, ways="rw"):
        """Replace a plain operation with ``change(me, end, lines)``, and return its owner."""
        places = [
            (me, at)
            for me, program in enumerate(self.programs)
            for at, (end, _) in enumerate(program)
            if end and end[0] in ways
        ]
        if not places:
            self.message()
            return self.rewrite(change, ways)
        me, at = self.pick(places)
        self.programs[me][at] = None, change(me, *self.programs[me][at])
        return me

    def rival(self, me, way="r"):
        """A new end for *me*, on which another process does one plain operation."""
        you = self.other(me)
        at = self.channel(*((you, me) if way == "r" else (me, you)))
        self.insert(you, self.plain(f"{'w' if way == 'r' else 'r'}{at}"))
        return f"{way}{at}"

    def together(self, *parts):
        names, lines = [f"part{self.fresh()}" for _ in parts], []
        in_par = self.pick([True, False])
        for name, part in zip(names, parts, strict=True):
            last = "return x" if in_par else f"got[{name!r}] = x"
            lines += [f"async def {name}():", *indent([*caught(part), last])]
        if in_par:
            return [*lines, f"x = tuple(await PAR({'(), '.join(names)}()))"]
        lines += ["got = {}", "async with trio.open_nursery() as nursery:"]
        lines += [f"    nursery.start_soon({name})" for name in names]
        return [*lines, "x = tuple(sorted(got.items()))"]

    def endless(self, me, patient):
        """It reports each result, and keeps none."""
        body = []
        for at, (_, lines) in enumerate(self.programs[me]):
            body += [*caught(lines), f"outcomes.add(({me}, {at}, x))"]
        if patient:
            body = ["with trio.move_on_after(4):", *indent(body)]
        return self.define(me, ["while True:", *indent([*body, "await TIMEOUT(4)"])])

    def process(self, me, closes, patient, forgets):
        body = []
        for _, lines in self.programs[me]:
            body += [*caught(lines), "seen = x" if forgets else "seen = (*seen, x)"]
        if closes:
            body += [f"{end}.close()" for end in self.ends[me]]
        body.append("return seen")
        if patient:
            body = [f"with trio.move_on_after({100 + me}):", *indent(body), "return 'stuck', seen"]
        head = declarations("global", "GLOBAL", body) + declarations("nonlocal", "cell", body)
        return self.define(me, [*head, "seen = ()", *body])

    def define(self, me, body):
        return [f"async def p{me}({', '.join(self.ends[me] + self.extras[me])}):", *indent(body)]

    def call(self, me, placed):
        sides = {"r": "reader", "w": "writer"}
        ends = [e if "clone" in e else f"c{e[1:]}.{sides[e[0]]}" for e in self.ends[me]]
        arguments = ", ".join(ends + self.extras[me])
        return f"csplink.PROCESSOR(p{me}, {arguments})" if placed else f"p{me}({arguments})"

    def run(self, everyone, form):
        """The lines with which main runs the processes."""
        order, placed = self.random.sample(everyone, len(everyone)), form == "placed"
        calls = [self.call(me, placed) for me in order]
        if not self.main_takes_part:
            par = "csplink.PLACED_PAR" if placed else "PAR"
            return [f"outcomes.add(tuple(await {par}({', '.join(calls)})))"]
        return [
            "async def others():",
            f"    results.extend(await PAR({', '.join(calls[1:])}))",
            "results = []",
            "async with trio.open_nursery() as nursery:",
            "    nursery.start_soon(others)",
            f"    own = await {calls[0]}",
            "outcomes.add((own, *results))",
        ]

    def source(self, patient, form):
        closes = not patient or self.pick([True, False])
        everyone = [me for me, program in enumerate(self.programs) if program]
        lines = []
        for me in everyone:
            if form == "endless":
                lines += self.endless(me, patient)
            else:
                lines += self.process(me, closes, patient, forgets=self.random.random() < 0.25)
        nested = form == "endless" or self.variables or self.pick([True, False])
        outer, inner = ([], lines) if nested else (lines, [])
        head = [*declarations("global", "GLOBAL", self.variables), *self.variables]
        body = [*head, *self.setup, *inner, *self.run(everyone, form)]
        return PRELUDE + "\n".join([*outer, "async def main(outcomes):", *indent(body)]) + "\n"
