"""Draws the source of a network, whose ``main(outcomes)`` adds what its processes saw.

Its *form* is "local", "placed" with a processor for each process, or "endless".
A network is mostly plain messages between the owners of ends, with a few `FEATURES` mixed in.
An operation is some lines that leave their result in ``x``.
"""

from explored_source import indent

FEATURES = (
    *("alt", "offer", "skip", "timer", "ended", "pri_alt", "nowait", "close", "choose"),
    *("parts", "wrong_share", "mobile_end", "mutable_message", "variable", "shared_end"),
    *("poll_meets_alt", "barrier", "claim", "extended", "scope", "cancel", "failure", "event"),
    "lock",
)
#: Those that can be placed on processors, and those that can go round for ever in few states.
PLACEABLE = ("alt", "offer", "skip", "timer", "ended", "pri_alt", "close", "choose", "scope")
PLACEABLE += ("shared_end", "failure", "parts", "barrier", "claim")
REPEATABLE = (*PLACEABLE, "nowait", "poll_meets_alt", "event", "lock", "wrong_share")
VARIABLES = ("cell", "GLOBAL", "items[0]", "box.value", "Box.common", "TABLE['key']")
PRELUDE = """
ERRORS = (
    trio.EndOfChannel, trio.BrokenResourceError, trio.ClosedResourceError, trio.WouldBlock,
    UsageError,
)
TABLE = {}
class Box:
    pass
"""


def caught(lines):
    return ["try:", *indent(lines), "except ERRORS as error:", "    x = type(error).__name__"]


class Draft:
    """Ends are called r0, w0, r1... Each feature is the method of that name."""

    def __init__(self, random, processes):
        self.random, self.pick = random, random.choice
        self.programs = [[] for _ in range(processes)]
        self.ends = [[] for _ in range(processes)]  # those that each owns
        self.extras = [[] for _ in range(processes)]  # its other arguments
        self.setup, self.channels, self.serial = [], [], 0
        self.posts = set()  # ends that carry ends, and nothing else

    def fresh(self):
        self.serial += 1
        return self.serial

    def pair(self):
        return self.random.sample(range(len(self.programs)), 2)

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
        you = self.pick([you for you in range(len(self.programs)) if you != me])
        at = self.channel(*((you, me) if way == "r" else (me, you)))
        self.insert(you, self.plain(f"{'w' if way == 'r' else 'r'}{at}"))
        return f"{way}{at}"

    def select(self, kind, other, ways="rw"):
        def change(me, end, _):
            guards = self.random.sample([self.guard(end), other(me, end)], 2)
            return [f"x = await {kind}({', '.join(guards)})"]

        self.rewrite(change, ways)

    def alt(self):
        self.select("ALT", lambda me, _: self.rival(me), "r")

    def offer(self):
        self.select("ALT", lambda me, _: self.guard(self.rival(me, self.pick("rw"))), "w")

    def pri_alt(self):
        self.select("PRI_ALT", lambda me, _: self.guard(self.rival(me, self.pick("rrw"))))

    def skip(self):
        self.select(self.pick(["ALT", "PRI_ALT"]), lambda *_: "SKIP")

    def timer(self):
        self.select("ALT", lambda *_: f"TIMEOUT({self.pick([0, 1, 2])})")
        self.insert(self.pair()[0], [f"x = await TIMEOUT({self.pick([1, 2])})"])

    def ended(self):
        def watched(me, _):
            you = self.pick([you for you in range(len(self.programs)) if you != me])
            at = self.channel(you, me)
            self.insert(you, [f"x = w{at}.close()"])
            return f"r{at}.ended"

        self.select("ALT", watched)

    def nowait(self):
        def change(_, end, __):
            return [f"x = {end}.{'receive_nowait()' if end[0] == 'r' else 'send_nowait(0)'}"]

        self.rewrite(change)

    def poll_meets_alt(self):
        """The poll succeeds only if the ALT is waiting, and its rival has yet to come."""
        (me, you), (way, other) = self.pair(), self.pick(["wr", "wr", "rw"])
        at = self.channel(*((me, you) if way == "w" else (you, me)), buffers=[0])
        end = f"{way}{at}"
        nowait = f"{end}.send_nowait(0)" if way == "w" else f"{end}.receive_nowait()"
        poll = self.pick([nowait, f"await PRI_ALT({self.guard(end)}, SKIP)"])
        for table in self.programs, self.ends, self.extras:
            table.append([])  # for the rival
        rival = self.channel(-1, you, buffers=[0])
        self.insert(-1, self.plain(f"w{rival}"))
        self.insert(me, [f"x = {poll}"])
        self.insert(you, [f"x = await ALT({self.guard(f'{other}{at}')}, r{rival})"])

    def close(self):
        me = self.pick([me for me, ends in enumerate(self.ends) if ends])
        self.insert(me, [f"x = {self.pick(self.ends[me])}.close()"])

    def choose(self):
        def change(me, _, lines):
            ends = [end for end in self.ends[me] if end not in self.posts]
            other = self.pick([["x = 'no'"], self.plain(self.pick(ends))])
            return ["if csplink.choose(True, False):", *indent(lines), "else:", *indent(other)]

        self.rewrite(change)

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

    def parts(self):
        def change(me, _, lines):
            if self.pick([True, False]):
                return self.together(lines)
            return self.together(lines, self.plain(self.rival(me, self.pick("rw"))))

        self.rewrite(change)

    def wrong_share(self):
        def change(_, end, lines):
            other = self.pick([self.plain(end), self.plain(end), [f"x = {end}.close()"]])
            return self.together(lines, other)

        self.rewrite(change)

    def mobile_end(self):
        """Its first owner may go on using it."""
        me, you = self.pair()
        end, post = self.rival(me, self.pick("rw")), self.channel(me, you)
        self.posts |= {f"r{post}", f"w{post}"}
        again = [self.plain(end)] * self.pick([0, 1])
        self.insert(me, [f"x = await w{post}.send({end})"], *again)
        moved = f"{end}_moved"
        self.insert(you, [f"{moved} = await r{post}.receive()", *self.plain(moved)])

    def mutable_message(self):
        me, you = self.pair()
        at = self.channel(me, you)
        name = f"list{at}"
        send, change = [f"{name} = []", f"x = await w{at}.send({name})"], [f"x = {name}.append(1)"]
        self.insert(me, send, change)
        receive = [f"{name} = ()", f"{name} = await r{at}.receive()", "x = None"]
        self.insert(you, receive, [f"x = tuple({name})"])

    def variable(self):
        (me, you), name = self.pair(), self.pick(VARIABLES)
        self.insert(me, [f"x = {name} = {name} * 2 + 1"])
        self.insert(you, self.pick([[f"x = {name}"], [f"x = {name} = {name} * 3"]]))

    def sharers(self):
        """Two handles on one end, whose other end is used twice."""
        (me, you), (way, other) = self.pair(), self.pick(["rw", "wr"])
        far = self.pick([far for far in range(len(self.programs)) if far != me])
        at = self.channel(*((me, far) if way == "w" else (far, me)), shared=True)
        twin = self.give(f"{way}_clone", f"c{at}.{'writer' if way == 'w' else 'reader'}.clone()")
        self.ends[you].append(twin)
        self.insert(far, self.plain(f"{other}{at}"), self.plain(f"{other}{at}"))
        return (me, f"{way}{at}"), (you, twin)

    def shared_end(self):
        for me, end in self.sharers():
            self.insert(me, self.plain(end))

    def claim(self):
        for me, end in self.sharers():
            self.insert(me, [f"async with {end}.claim():", *indent(self.plain(end))])

    def barrier(self):
        me, you = self.pair()
        name = self.give("barrier", "Barrier(2)", me, you)
        self.insert(me, [f"x = await {name}.sync()"])
        self.insert(you, [self.pick([f"x = await {name}.sync()", f"x = {name}.resign()"])])

    def extended(self):
        def change(me, _, lines):
            you = self.pick([you for you in range(len(self.programs)) if you != me])
            at = self.channel(you, me, buffers=[0])
            self.insert(you, self.plain(f"w{at}"))
            return [f"async with r{at}.extended() as held:", *indent(lines), "x = held, x"]

        self.rewrite(change)

    def scope(self):
        head = f"with trio.move_on_after({self.pick([0, 1, 2])}):"
        self.rewrite(lambda _, __, lines: ["x = 'late'", head, *indent(lines)])
        self.insert(self.pair()[0], [f"x = await trio.sleep({self.pick([1, 2])})"])

    def cancel(self):
        name = self.give("scope", "trio.CancelScope()")
        me = self.rewrite(lambda _, __, lines: ["x = 'cut'", f"with {name}:", *indent(lines)])
        you = self.pick([you for you in range(len(self.programs)) if you != me])
        self.extras[me].append(name)
        self.extras[you].append(name)
        self.insert(you, [f"x = {name}.cancel()"])

    def failure(self):
        def change(me, _, lines):
            first = self.plain(self.rival(me)) if self.random.random() < 0.3 else []
            inner = self.together(lines, [*first, "raise KeyError"])
            return ["try:", *indent(inner), "except* KeyError:", "    x = 'failed'"]

        self.rewrite(change)

    def event(self):
        me, you = self.pair()
        name = self.give("event", "trio.Event()", me, you)
        self.insert(me, [f"x = {name}.set()"])
        self.insert(you, [self.pick([f"x = await {name}.wait()", f"x = {name}.is_set()"])])

    def lock(self):
        name = self.give("lock", self.pick(["trio.Lock()", "trio.Semaphore(1)"]))
        for _ in range(2):
            me = self.rewrite(lambda _, __, lines: [f"async with {name}:", *indent(lines)])
            self.extras[me] += [name] * (name not in self.extras[me])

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
        body = ["seen = ()", *body]
        if "GLOBAL" in "".join(body):
            body.insert(0, "global GLOBAL")
        if "cell" in "".join(body):
            body.insert(0, "nonlocal cell")
        return self.define(me, body)

    def define(self, me, body):
        return [f"async def p{me}({', '.join(self.ends[me] + self.extras[me])}):", *indent(body)]

    def call(self, me, placed):
        sides = {"r": "reader", "w": "writer"}
        ends = [e if "clone" in e else f"c{e[1:]}.{sides[e[0]]}" for e in self.ends[me]]
        arguments = ", ".join(ends + self.extras[me])
        return f"csplink.PROCESSOR(p{me}, {arguments})" if placed else f"p{me}({arguments})"

    def source(self, patient, form):
        closes = not patient or self.pick([True, False])
        everyone = [me for me, program in enumerate(self.programs) if program]
        lines = []
        for me in everyone:
            if form == "endless":
                lines += self.endless(me, patient)
            else:
                lines += self.process(me, closes, patient, forgets=self.random.random() < 0.25)
        text = "\n".join(lines)
        head = ["global GLOBAL", "items, box = [0], Box()"]
        head += [f"{name} = 1" for name in VARIABLES if name in text]
        order, placed = self.random.sample(everyone, len(everyone)), form == "placed"
        calls = ", ".join(self.call(me, placed) for me in order)
        last = f"outcomes.add(tuple(await {'csplink.PLACED_' * placed}PAR({calls})))"
        if form == "endless" or any(name in text for name in VARIABLES) or self.pick([True, False]):
            lines, inner = [], lines
        else:
            head, inner = [], []
        lines += ["async def main(outcomes):", *indent([*head, *self.setup, *inner, last])]
        return PRELUDE + "\n".join(lines) + "\n"


def drawn_network(random, feature, processes, messages, others, form="local"):
    """With *feature*, and so many *others*. Returns two sources.

    The first has no needless timer, so the reduction does most there, but it may deadlock.
    In the second a process that is stuck gives up at last, so every run has an outcome.
    """
    draft = Draft(random, processes)
    for _ in range(messages):
        draft.message()
    pool = {"placed": PLACEABLE, "endless": REPEATABLE}.get(form, FEATURES)
    for name in random.sample([feature, *random.choices(pool, k=others)], others + 1):
        getattr(draft, name)()
    return draft.source(False, form), draft.source(True, form)
