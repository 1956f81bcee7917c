"""Features of a drawn network that use csplink's channels. Each is the method of that name."""

from explored_draft import Draft, caught
from explored_source import indent

#: A long prefix, and what stands for it where only the outcomes matter.
LONG, SHORT = "for _ in range(40):", "for _ in range(1):"


class ChannelFeatures(Draft):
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
            you = self.other(me)
            at = self.channel(you, me)
            self.insert(you, [f"x = w{at}.close()"])
            return f"r{at}.ended"

        self.select("ALT", watched)

    def nowait(self):
        self.rewrite(lambda _, end, __: self.poll(end))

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

    def broken(self):
        def change(_, end, lines):
            block = [f"with {end}:", *indent([*lines[: self.pick([0, 9])], "raise KeyError"])]
            return ["try:", *indent(block), "except KeyError:", "    x = 'broke'"]

        self.watch_writer(self.rewrite_writer(change))

    def broken_by_a_sibling(self):
        def change(_, end, lines):
            error = self.pick(["KeyError", "KeyError", "trio.EndOfChannel"])  # which breaks nothing
            block, fail = [f"with {end}:", *indent(lines)], f"raise ExceptionGroup('', [{error}()])"
            inner = self.together(block, [*["await SKIP"] * self.pick([0, 1]), fail])
            return ["try:", *indent(inner), f"except* {error}:", "    x = 'failed'"]

        self.watch_writer(self.rewrite_writer(change))

    def broken_reader(self):
        """It fails or only closes, and its writer tries once more, and tells which it was."""
        readers = []

        def change(_, end, lines):
            readers.append(end)
            body = [
                "x = 1",
                *lines[: self.pick([0, 9])],
                "if csplink.choose(0, 1):",
                "    raise KeyError",
            ]
            return [
                "try:",
                *indent([f"with {end}:", *indent(body)]),
                "except KeyError:",
                "    x = 0",
            ]

        self.rewrite(change, "r")
        writer = f"w{readers[0][1:]}"
        told = ["except trio.BrokenResourceError as error:", "    x = 'failed' in str(error)"]
        for me in [me for me, ends in enumerate(self.ends) if writer in ends][:1]:
            self.programs[me].append((None, ["try:", *indent(self.plain(writer)), *told]))

    def rewrite_writer(self, change):
        """Returns the writer whose send it has changed."""
        changed = []
        self.rewrite(lambda me, end, lines: changed.append(end) or change(me, end, lines), "w")
        return changed[0]

    def watch_writer(self, writer):
        """Its reader looks once more, in some way, and so may see how the stream has ended."""
        reader = f"r{writer[1:]}"
        for me in [me for me, ends in enumerate(self.ends) if reader in ends][:1]:
            guard = self.pick([reader, f"{reader}.ended"])
            other = self.pick(["SKIP", "TIMEOUT(1)", None]) or self.rival(me)
            self.insert(me, self.pick([self.plain(reader), [f"x = await ALT({guard}, {other})"]]))

    def choose(self):
        def change(me, _, lines):
            ends = [end for end in self.ends[me] if end not in self.posts]
            other = self.pick([["x = 'no'"], self.plain(self.pick(ends))])
            return ["if csplink.choose(True, False):", *indent(lines), "else:", *indent(other)]

        self.rewrite(change)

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

    def sharers(self):
        """Two handles on one end, whose other end is used twice."""
        (me, you), (way, other) = self.pair(), self.pick(["rw", "wr"])
        far = self.other(me)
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
            you = self.other(me)
            at = self.channel(you, me, buffers=[0])
            self.insert(you, self.plain(f"w{at}"))
            return [f"async with r{at}.extended() as held:", *indent(lines), "x = held, x"]

        self.rewrite(change)

    def burst(self):
        """Several effects in one step."""
        me = self.pair()[0]
        ends, lines = [self.rival(me, self.pick("rw")) for _ in range(self.pick([1, 2]))], []
        for end in self.random.choices(ends, k=self.pick([2, 3])):
            effect = self.pick([self.poll(end), self.poll(end), [f"x = {end}.close()"]])
            lines += [*caught(effect), "effects += (x,)"]
        self.insert(me, ["effects = ()", *lines, "x = effects"])

    def both_ends(self):
        """One step closes both, while another process may be using one."""
        (me, you), (way, other) = self.pair(), self.pick(["rw", "wr"])
        at = self.channel(me, me, shared=self.pick([False, True]))
        self.ends[you].append(f"{other}{at}")
        head = "with {}{at}, {}{at}:".format(*self.pick(["rw", "wr"]), at=at)
        body = self.pick([self.plain(f"{way}{at}"), ["x = await SKIP"], ["x = None"]])
        self.insert(me, [head, *indent(body)])
        self.insert(you, *(self.plain(f"{other}{at}") for _ in range(self.pick([1, 2]))))

    def use_or_look(self, end):
        looks = [[f"x = await {kind}({self.guard(end)}, SKIP)"] for kind in ("ALT", "PRI_ALT")]
        return self.pick([self.plain(end), self.poll(end), *looks])

    def shared_close(self):
        """The last handle of a shared end is closed, while the other end is used or looked at."""
        (me, you), (way, other) = self.pair(), self.pick(["rw", "wr"])
        at = self.channel(*((me, you) if way == "w" else (you, me)), shared=True)
        self.insert(me, [f"x = {way}{at}.close()"])
        self.insert(you, ["x = await SKIP"], self.use_or_look(f"{other}{at}"))

    def claim_and_close(self):
        """A handle is closed inside its claim, after it, or beside it."""
        for me, end in self.sharers():
            head, close = f"async with {end}.claim():", f"x = {end}.close()"
            claim = [head, *indent(self.plain(end))]
            ways = [[*claim, f"    {close}"], [head, f"    {close}"], [*claim, close], [close]]
            self.insert(me, self.pick([*ways, claim, self.together(claim, [close])]))

    def long_prefix(self):
        """No short run gets past it."""
        me, you = self.pair()
        at = self.channel(me, you, buffers=[0])
        for who, end in (me, f"w{at}"), (you, f"r{at}"):
            self.programs[who].insert(0, (None, [LONG, *indent(self.plain(end))]))

    def busy_main(self):
        """Main is one of the processes, so it may be the one that is stuck."""
        self.main_takes_part = True
