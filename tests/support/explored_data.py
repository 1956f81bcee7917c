"""Features of a drawn network that share data. Each is the method of that name."""

from explored_draft import Draft
from explored_source import indent

VARIABLES = ("cell", "GLOBAL", "items[0]", "box.value", "Box.common", "TABLE['key']")
#: How to make a message, and how to get at its number.
RECORDS = {"{'id': %d}": "['id']", "[%d]": "[0]", "Record(%d)": ".value", "([%d],)": "[0][0]"}


class DataFeatures(Draft):
    def mutable_message(self):
        me, you = self.pair()
        at = self.channel(me, you)
        name = f"list{at}"
        send, change = [f"{name} = []", f"x = await w{at}.send({name})"], [f"x = {name}.append(1)"]
        self.insert(me, send, change)
        receive = [f"{name} = ()", f"{name} = await r{at}.receive()", "x = None"]
        self.insert(you, receive, [f"x = tuple({name})"])

    def records(self):
        """Messages that are made before the first is sent, and that the reader may change."""
        (me, you), (form, part) = self.pair(), self.pick([*RECORDS.items()])
        at, made = self.channel(me, you), ", ".join(form % self.pick([1, 2]) for _ in range(2))
        self.posts |= {f"r{at}", f"w{at}"}
        loop = [f"for record in records{at}:", f"    x = await w{at}.send(record)"]
        looks = [[f"x = repr(records{at})"]] * self.pick([0, 0, 1])
        self.insert(me, [f"records{at} = [{made}]", *loop], *looks)
        uses = [[f"x = record{part}"], [f"record{part} += 2", "x = None"], ["x = None"]]
        body = [f"record = await r{at}.receive()", *self.pick(uses), "numbers += (x,)"]
        self.insert(you, ["numbers = ()", "for _ in range(2):", *indent(body), "x = numbers"])

    def shared(self, value):
        """The name of a variable that main sets to *value*."""
        self.variables[:1] = ["items, box = [0], Box()"]
        name = self.pick([name for name in VARIABLES if name not in "".join(self.variables)])
        self.variables.append(f"{name} = {value}")
        return name

    def variable(self):
        (me, you), name = self.pair(), self.shared(1)
        self.insert(me, [f"x = {name} = {name} * 2 + 1"])
        self.insert(you, self.pick([[f"x = {name}"], [f"x = {name} = {name} * 3"]]))

    def flag(self):
        """Some of the writes change nothing, depending on their order."""
        pair, name = self.pair(), self.shared(0)
        for me in pair:
            uses = [[f"x = {name} = 0"], [f"x = {name} = 1"], [f"x = {name}"]]
            first, second = self.random.sample(uses, 2)
            self.insert(me, first, ["await SKIP", *second])

    def rebound_log(self):
        """One process only adds to a log, and another puts a new one in its place."""
        (me, you), name = self.pair(), self.shared("[]")
        self.insert(me, *[["await SKIP", f"x = {name}.append(1)"]] * self.pick([1, 2]))
        rebind = self.pick([[f"{name} = []", "x = None"], [f"x, {name} = len({name}), []"]])
        self.insert(you, rebind, ["await SKIP", f"x = len({name})"])

    def leftover(self):
        """Main does not reset it, since it is always written before it is read."""
        me, you = self.pair()
        at = self.channel(me, you)
        self.posts |= {f"r{at}", f"w{at}"}
        name = self.pick([f"GLOBAL{at}", f"TABLE[{at}]", f"Box.left{at}"])
        writes = [f"{name} = {self.pick([1, 2])}" for _ in range(3)]
        self.insert(me, [writes[0], *self.plain(f"w{at}")], [writes[1], "x = None"])
        self.insert(you, [*self.plain(f"r{at}"), f"x = {name}", self.pick(["pass", writes[2]])])
