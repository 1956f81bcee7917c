"""Features of a drawn network that send ends in messages. Each is the method of that name."""

from explored_draft import Draft
from explored_source import indent

#: Ways to put an end in a message, and to take it out again.
_WRAPPINGS = [("{}", ""), ("(0, {})", "[1]"), ("dict(end=[{}])", "['end'][0]")]


class LoanFeatures(Draft):
    def post(self, sender, receiver):
        at = self.channel(sender, receiver)
        self.posts |= {f"r{at}", f"w{at}"}
        return at

    def lend(self, me, you, thing, name):
        """Lines with which *me* sends *thing*, and *you* gets it as *name*, perhaps by a third."""
        (wrap, unwrap), between = self.pick(_WRAPPINGS), self.pick([you, self.other(me)])
        first = last = self.post(me, between)
        if between != you:
            last = self.post(between, you)
            self.insert(between, [f"x = await w{last}.send(await r{first}.receive())"])
        sends = f"await w{first}.send({wrap.format(thing)})"
        return [sends], [f"{name} = (await r{last}.receive()){unwrap}"]

    def own_channel(self, buffers=(0, 0, 1, 2)):
        """The name of one that a process makes, and the line that does so."""
        name = f"own{self.fresh()}"
        return name, f"{name} = Channel(buffer={self.pick(buffers)})"

    def use(self, end):
        """Once, in some way, and perhaps for the last time."""
        guarded = f"x = await {self.pick(['ALT', 'PRI_ALT'])}({self.guard(end)}, {{}})"
        others = [[guarded.format(other)] for other in ("SKIP", "TIMEOUT(1)")]
        lines = self.pick([self.plain(end), self.plain(end), *others])
        return self.pick([lines, [f"with {end}:", *indent(lines)]])

    def reply(self):
        """One end of a new channel is sent, or the whole of it, and its maker uses the other."""
        (me, you), (own, make) = self.pair(), self.own_channel()
        lent, kept = self.pick([("writer", "reader"), ("reader", "writer")])
        thing, part = self.pick([(f"{own}.{lent}", ""), (own, f".{lent}")])
        sends, gets = self.lend(me, you, thing, "got")
        self.insert(me, [make, *sends, f"{kept} = {own}.{kept}", *self.use(kept)])
        self.insert(you, [*gets, f"{lent} = got{part}", *self.use(lent)])

    def mutable_reply(self):
        """What passes on a lent channel is a copy, if it goes to another processor."""
        (me, you), (own, make) = self.pair(), self.own_channel()
        sends, gets = self.lend(me, you, f"{own}.writer", "writer")
        done = self.post(me, you)
        changes = [f"(await {own}.reader.receive()).append(1)", f"x = await w{done}.send(0)"]
        looks = ["await writer.send(items := [0])", f"await r{done}.receive()", "x = len(items)"]
        self.insert(me, [make, *sends, *changes])
        self.insert(you, [*gets, *looks])

    def end_in_a_buffer(self):
        """A lent channel holds an end of another, which is thereby lent too."""
        (me, you), (outer, make), (inner, also) = self.pair(), *map(self.own_channel, ([1], [0, 1]))
        sends, gets = self.lend(me, you, f"{outer}.reader", "reader")
        fills = [make, also, f"{outer}.writer.send_nowait({inner}.writer)"]
        self.insert(me, [*fills, *sends, f"reader = {inner}.reader", *self.use("reader")])
        self.insert(you, [*gets, "writer = await reader.receive()", *self.use("writer")])

    def argument_sent_on(self):
        """An end that main gave to one process is used by another, or comes back to the first."""
        (me, you), (way, other) = self.pair(), self.pick(["rw", "wr"])
        far = self.other(me)
        at = self.channel(*((me, far) if way == "w" else (far, me)))
        self.ends[me].remove(f"{way}{at}")  # so that it is not closed while it is lent
        end = self.give(way, f"c{at}.{'writer' if way == 'w' else 'reader'}", me)
        sends, gets = self.lend(me, you, end, moved := f"{end}_moved")
        if self.pick([True, False]):
            gets += self.use(moved)
        else:
            back = self.post(you, me)
            gets += [f"x = await w{back}.send({moved})"]
            sends += [f"same = await r{back}.receive() is {end}", *self.use(end), "x = same, x"]
        self.insert(me, ["x = None", *sends])
        self.insert(you, gets)
        self.insert(far, self.plain(f"{other}{at}"))

    def lent_barrier(self):
        me, you = self.pair()
        sends, gets = self.lend(me, you, "met", "met")
        self.insert(me, ["met = Barrier(2)", *sends, "x = await met.sync()"])
        self.insert(you, [*gets, self.pick(["x = await met.sync()", "x = met.resign()"])])
