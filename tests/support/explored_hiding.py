"""Networks whose state hides in one place each. Their ``main(bad)`` asserts ``n != bad``."""

from explored_source import indent

PRELUDE = """
class Plain:
    pass

class Slotted:
    __slots__ = ("count",)

VARIABLE = contextvars.ContextVar("VARIABLE")
settings = types.ModuleType("settings")

def with_default(memory=[0]):
    memory[0] = (memory[0] + 1) % 6
    return memory[0]

def with_keyword(*, memory=[0]):
    memory[0] = (memory[0] + 1) % 6
    return memory[0]

def bump_global():
    global COUNT
    COUNT = (COUNT + 1) % 6
    return COUNT

def closure():
    count = 0
    def bump():
        nonlocal count
        count = (count + 1) % 6
        return count
    return bump

def generator():
    while True:
        yield from range(6)

async def async_generator():
    while True:
        for count in range(6):
            yield count

async def junction():
    # An ALT that leaves no mark, so that the search must ask whether it has been here.
    c = Channel()
    await PAR(c.writer.send(0), ALT(c.reader))

def refused(call, *args):
    try:
        call(*args)
    except Exception as error:
        return type(error).__name__
    return "allowed"
"""


def _main(lines):
    return PRELUDE + "\n".join(["async def main(bad):", *indent(lines)]) + "\n"


def counting(setup, step):
    """For ever, *step* gives ``n``, which is 5 only after some rounds and is never 6."""
    loop = ["await junction()", step, "assert n != bad", "del n"]
    return _main([setup, "while True:", *indent(loop)])


def stored(setup, place):
    return counting(f"{setup}\n{place} = 0", f"n = {place} = ({place} + 1) % 6")


def looping(target, iterable):
    """The last item differs, and only the iterator knows how near it is."""
    loop = ["assert n != bad", "del n", "await junction()"]
    return _main(["while True:", f"    for {target} in {iterable}:", *indent(loop, 2)])


LATE = "[0, 0, 0, 0, 5]"
ENDLESS = {
    "local": stored("", "count"),
    "read next round": _main(
        [
            "n = 0",
            "while True:",
            *indent(["assert n != bad", "n = (n + 1) % 6", "await junction()"]),
        ]
    ),
    "attribute": stored("box = Plain()", "box.count"),
    "slots": stored("box = Slotted()", "box.count"),
    "class attribute": stored("", "Plain.count"),
    "module attribute": stored("", "settings.count"),
    "function attribute": stored("", "closure.count"),
    "nested containers": stored("table = {'key': ([0],)}", "table['key'][0][0]"),
    "bytearray": stored("data = bytearray(1)", "data[0]"),
    "global": stored("global COUNT", "COUNT"),
    "global of a callee": counting("global COUNT\nCOUNT = 0", "n = bump_global()"),
    "list iterator": looping("n", LATE),
    "range iterator": looping("n", "range(6)"),
    "dict iterator": looping("n", f"dict(enumerate({LATE})).values()"),
    "zip": looping("n, _", f"zip({LATE}, [0] * 5)"),
    "enumerate": looping("n, _", "enumerate([0] * 6)"),
    "cycle": looping("n", f"itertools.cycle({LATE})"),
    "tuple iterator": looping("n", f"tuple({LATE})"),
    "bytes iterator": looping("n", f"bytes({LATE})"),
    "chain": looping("n", "itertools.chain([0, 0], [0, 0, 5])"),
    "islice": looping("n", f"itertools.islice(itertools.cycle({LATE}), 5)"),
    "accumulate": looping("n", "itertools.accumulate(itertools.repeat(1, 5))"),
    "cell that a comprehension hides": counting(
        "box = [0]\ndef put(x):\n    box.append(x)",
        "put([box for box in 'a'])\nn = len(box) % 6\ndel box[: 6 * (n == 1)]",
    ),
    "self behind super()": _main(
        [
            "class Base:",
            "    count = 0",
            "    def bump(self):",
            "        self.count = (self.count + 1) % 6",
            "        return self.count",
            "class Child(Base):",
            "    async def run(self):",
            "        while True:",
            "            await junction()",
            "            assert super().bump() != bad",
            "await Child().run()",
        ]
    ),
    "generator expression": looping("n", f"(item for item in {LATE})"),
    "generator": counting("counts = generator()", "n = next(counts)"),
    "async generator": _main(
        [
            "async with contextlib.aclosing(async_generator()) as counts:",
            "    async for n in counts:",
            *indent(["assert n != bad", "del n", "await junction()"], 2),
        ]
    ),
    "closure": counting("bump = closure()", "n = bump()"),
    "default argument": counting("with_default.__defaults__[0][0] = 0", "n = with_default()"),
    "keyword default": counting(
        "with_keyword.__kwdefaults__['memory'][0] = 0", "n = with_keyword()"
    ),
    "context variable": counting("VARIABLE.set(0)", "VARIABLE.set(n := (VARIABLE.get() + 1) % 6)"),
    "set": counting("items = {0}", "items.add(n := (items.pop() + 1) % 6)"),
    "deque": counting("items = collections.deque(range(6))", "items.rotate(-1)\nn = items[0]"),
    "dict order": counting(
        "table = dict.fromkeys(range(6))", "n = next(iter(table))\ntable[n] = table.pop(n)"
    ),
    "buffer contents": counting(
        "c = Channel(buffer=1)\nawait c.writer.send(0)",
        "await c.writer.send(n := (await c.reader.receive() + 1) % 6)",
    ),
}


def timed(setup, step):
    return counting(setup, f"await TIMEOUT(1)\n{step}")


#: What the search cannot read, or what never repeats. ``n`` comes to be 5.
UNREADABLE = {
    "C object": counting(
        "digest = hashlib.md5()",
        "digest.update(b'x')\nn = 5 * (digest.digest() == hashlib.md5(b'x' * 6).digest())",
    ),
    "clock": timed("", "n = int(trio.current_time())"),
    "random module": counting("random.seed(1)", "n = 5 * (random.random() < 0.1)"),
    "random object": counting("source = random.Random(1)", "n = 5 * (source.random() < 0.1)"),
}
REAL_TIME = counting("end = time.monotonic() + 0.2", "n = 5 * (time.monotonic() > end)")


def merging(setup, one, other, probe):
    """Two paths meet, and differ only in what *probe* then finds and leaves in ``n``."""
    fork = ["if csplink.choose(True, False):", *indent([one]), "else:", *indent([other])]
    return _main([setup, *fork, "await junction()", probe, "assert n != bad"])


def in_nursery(setup, *paths):
    """`merging`, where ``nursery`` is open, and is cancelled at the end."""
    head, body = merging(setup, *paths).split("async def main(bad):\n")
    lines = [
        "async with trio.open_nursery() as nursery:",
        body,
        "    nursery.cancel_scope.cancel()",
    ]
    return head + "\n".join(["async def main(bad):", *indent(lines)]) + "\n"


def _queued(first, second):
    start = "nursery.start_soon(c.writer.send, {})\nawait TIMEOUT(1)\n"
    return start.format(first) + start.format(second)


_HOLDER = """\
c, d = Channel(shared=True, buffer=1), Channel(shared=True, buffer=1)
async def hold():
    async with csplink.choose(c, d).writer.claim():
        await csplink.STOP
nursery.start_soon(hold)
await TIMEOUT(1)"""
_ALARM = """\
c = Channel()
async def alarm():
    await TIMEOUT(csplink.choose(2, 4))
    await c.writer.send(None)
nursery.start_soon(alarm)
await TIMEOUT(1)"""
_WAITS = "n = 'late'\nwith trio.move_on_after(2):\n    await {}\n    n = 'soon'"
_VALUES = """\
import dataclasses
Frozen = dataclasses.make_dataclass("Frozen", ["x"], frozen=True)
Named = collections.namedtuple("Named", ["x"])
"""
_KIND = "n = type(value).__name__"

#: Each source, and the two values that ``n`` can have.
MERGING = {
    "1 or True": (merging("", "value = 1", "value = True", _KIND), "int", "bool"),
    "1 or 1.0": (merging("", "value = (1,)", "value = (1.0,)", "n = str(value[0])"), "1", "1.0"),
    "0.0 or -0.0": (merging("", "value = 0.0", "value = -0.0", "n = str(value)"), "0.0", "-0.0"),
    "list or tuple": (merging("", "value = [1]", "value = (1,)", _KIND), "list", "tuple"),
    "code of a closure": (merging("x = 1", "f = lambda: x", "f = lambda: -x", "n = f()"), 1, -1),
    "default of a closure": (
        merging(
            "x = 0\nmake = lambda y: lambda z=y: x + z", "f = make(1)", "f = make(2)", "n = f()"
        ),
        1,
        2,
    ),
    "aliasing": (merging("a = []", "b = a", "b = []", "a.append(0)\nn = len(b)"), 1, 0),
    "closed writer": (
        merging(
            "c = Channel()", "c.writer.close()", "pass", "n = refused(c.reader.receive_nowait)"
        ),
        "EndOfChannel",
        "WouldBlock",
    ),
    "closed reader": (
        merging(
            "c = Channel()", "c.reader.close()", "pass", "n = refused(c.writer.send_nowait, 0)"
        ),
        "BrokenResourceError",
        "WouldBlock",
    ),
    "handle count": (
        merging(
            "c = Channel(shared=True)",
            "c.writer.clone()",
            "c.writer.clone().close()",
            "c.writer.close()\nn = refused(c.reader.receive_nowait)",
        ),
        "WouldBlock",
        "EndOfChannel",
    ),
    "buffer size": (
        merging(
            "", "c = Channel(buffer=1)", "c = Channel()", "n = refused(c.writer.send_nowait, 0)"
        ),
        "allowed",
        "WouldBlock",
    ),
    "queue order": (
        in_nursery(
            "c = Channel(shared=True)\n"
            "async def sender(me, go):\n"
            "    await go.receive()\n"
            "    await c.writer.send(me)\n"
            "a, b = Channel(), Channel()\n"
            "nursery.start_soon(sender, 1, a.reader)\n"
            "nursery.start_soon(sender, 2, b.reader)",
            "await a.writer.send(0)\nawait TIMEOUT(1)\nawait b.writer.send(0)\nawait TIMEOUT(1)",
            "await b.writer.send(0)\nawait TIMEOUT(1)\nawait a.writer.send(0)\nawait TIMEOUT(1)",
            "n = await c.reader.receive()",
        ),
        1,
        2,
    ),
    "waiting message": (
        in_nursery(
            "c = Channel(shared=True)", _queued(1, 2), _queued(2, 1), "n = await c.reader.receive()"
        ),
        1,
        2,
    ),
    "claim": (
        in_nursery(_HOLDER, "pass", "pass", _WAITS.format("c.writer.send(0)")),
        "soon",
        "late",
    ),
    "barrier parties": (
        merging(
            "barrier = Barrier(2)", "barrier.resign()", "pass", _WAITS.format("barrier.sync()")
        ),
        "soon",
        "late",
    ),
    "time left on a timer": (
        in_nursery(_ALARM, "pass", "pass", _WAITS.format("c.reader.receive()")),
        "soon",
        "late",
    ),
    "time left on a cancel scope": (
        _main(
            [
                "n = 'late'",
                "with trio.move_on_after(csplink.choose(1, 3)):",
                *indent(["await junction()", "await TIMEOUT(2)", "n = 'soon'"]),
                "assert n != bad",
            ]
        ),
        "soon",
        "late",
    ),
    "event": (merging("event = trio.Event()", "event.set()", "pass", "n = event.is_set()"), 1, 0),
    "pending exception": (
        _main(
            [
                "try:\n    try:\n        raise csplink.choose(KeyError, IndexError)",
                "    finally:\n        await junction()",
                "except LookupError as error:\n    assert type(error).__name__ != bad",
            ]
        ),
        "KeyError",
        "IndexError",
    ),
    "pending return value": (
        _main(
            [
                "async def inner():\n    try:\n        return csplink.choose(1, 2)",
                "    finally:\n        await junction()",
                "assert await inner() != bad",
            ]
        ),
        1,
        2,
    ),
    "operand": (_main(["assert (csplink.choose(1, 2), await junction())[0] != bad"]), 1, 2),
    "read only in except": (
        merging("", "x = 1", "x = 2", "try:\n    n = {}[0]\nexcept KeyError:\n    n = x"),
        1,
        2,
    ),
    "read only in finally": (
        _main(
            [
                "x = csplink.choose(1, 2)",
                "with trio.move_on_after(1):",
                "    try:\n        await junction()\n        await csplink.STOP\n        x = 1",
                "    finally:\n        assert x != bad",
            ]
        ),
        1,
        2,
    ),
    "read only by locals()": (merging("", "x = 1", "x = 2", "n = locals()['x']"), 1, 2),
    "filename of an error": (
        merging("", "e = OSError(2, '', 'a')", "e = OSError(2, '', 'b')", "n = e.filename"),
        *"ab",
    ),
    "name in an ImportError": (
        merging("", "e = ImportError(name='a')", "e = ImportError(name='b')", "n = e.name"),
        *"ab",
    ),
    "field of an error's second base": (
        merging(
            "class Both(KeyError, OSError): pass\ne = Both()",
            *("e.filename = 'a'", "e.filename = 'b'", "n = e.filename"),
        ),
        *"ab",
    ),
    "note on an error": (
        merging("e = KeyError()", "e.add_note('a')", "e.add_note('b')", "n = e.__notes__[0]"),
        *"ab",
    ),
    "suppressed context": (
        merging("e = KeyError()", "e.__cause__ = None", "pass", "n = e.__suppress_context__"),
        1,
        0,
    ),
    "line in a traceback": (
        merging(
            "def caught(first):\n    try:\n        if first:\n            raise KeyError\n"
            "        raise KeyError\n    except KeyError as error:\n        return error",
            *("e = caught(True)", "e = caught(False)"),
            "n = e.__traceback__.tb_lineno - caught.__code__.co_firstlineno",
        ),
        3,
        4,
    ),
    "text that pickles as another": (
        merging(
            "class Text(str):\n    def __reduce_ex__(self, _): return str, ()",
            *("x = Text('a')", "x = Text('b')", "n = str(x)"),
        ),
        *"ab",
    ),
    "bytearray that pickles as another": (
        merging(
            "class Data(bytearray):\n    def __reduce_ex__(self, _): return bytearray, ()",
            *("x = Data(b'a')", "x = Data(b'b')", "n = x.decode()"),
        ),
        *"ab",
    ),
    "attribute of a number": (
        merging("class Number(int): pass\nx = Number()", "x.a = 1", "x.a = 2", "n = x.a"),
        1,
        2,
    ),
    "name of a function": (
        merging("f = lambda: 0", "f.__name__ = 'a'", "f.__name__ = 'b'", "n = f.__name__"),
        *"ab",
    ),
    "dict of an object": (
        merging("box = Plain()", "d = vars(box)", "d = {}", "d['x'] = 0\nn = hasattr(box, 'x')"),
        1,
        0,
    ),
    "docstring of a class": (
        merging("", "Plain.__doc__ = 'a'", "Plain.__doc__ = 'b'", "n = Plain.__doc__"),
        *"ab",
    ),
    "module in a module": (
        merging(
            "m = types.ModuleType('outer')\nm.inner = types.ModuleType('inner')",
            *("m.inner.x = 1", "m.inner.x = 2", "n = m.inner.x"),
        ),
        1,
        2,
    ),
    "hits of a cache": (
        merging(
            "import functools\nf = functools.lru_cache(abs)\nf(1)",
            *("f(1)", "pass", "n = f.cache_info().hits"),
        ),
        1,
        0,
    ),
    "used token": (
        merging(
            "token = VARIABLE.set(0)",
            *("VARIABLE.reset(token)\nVARIABLE.set(0)", "pass"),
            "n = refused(VARIABLE.reset, token)",
        ),
        "RuntimeError",
        "allowed",
    ),
    "last pop of a set": (
        merging("s = {1}", "s.add(s.pop())", "pass", "s.add(2)\nn = s.pop()"),
        1,
        2,
    ),
    "size of a set's table": (
        merging(
            "s = set()",
            *("s.update(range(16, 26))\nfor x in range(16, 26): s.remove(x)", "pass"),
            "s.add(1)\ns.add(8)\nn = [*s][0]",
        ),
        1,
        8,
    ),
    "order of a set in an attribute": (
        merging(
            "box = Plain()",
            "box.s = {0}\nbox.s.add(8)",
            "box.s = {8}\nbox.s.add(0)",
            "n, _ = box.s",
        ),
        0,
        8,
    ),
    "order of a set behind getattr": (
        merging(
            "box = Plain()",
            *("box.s = {0}\nbox.s.add(8)", "box.s = {8}\nbox.s.add(0)", "n, _ = getattr(box, 's')"),
        ),
        0,
        8,
    ),
    "order of a frozenset": (
        merging("", "s = frozenset([0, 8])", "s = frozenset([8, 0])", "n, _ = s"),
        0,
        8,
    ),
    **{
        f"identity of {made}": (
            merging(f"{_VALUES}a = {made}", "b = a", f"b = {made}", probe),
            1,
            0,
        )
        for made, probe in [
            ("Frozen(1)", "n = a is b"),
            ("Named(1)", "n = id(a) == id(b)"),
            ("tuple([1])", "n = not a is not b"),
            ("int('100000')", "n = a is b"),
            ("float(1)", "n = a is b"),
            ("'-'.join('ab')", "n = a is b"),
        ]
    },
    "identity of a literal": (
        merging("def f(): return 'a-b'", "b = f()", "b = '-'.join('ab')", "n = b is f()"),
        1,
        0,
    ),
    "frozen object that is thawed": (
        merging(
            f"{_VALUES}a = Frozen(1)",
            *("b = a", "b = Frozen(1)", "object.__setattr__(a, 'x', 2)\nn = b.x"),
        ),
        2,
        1,
    ),
    "read only by a callee": (
        merging(
            "import inspect\ndef peek(): return inspect.currentframe().f_back.f_locals['x']",
            *("x = 1", "x = 2", "n = peek()"),
        ),
        1,
        2,
    ),
    "trace": (
        _main(
            [
                "a, b = Channel('a'), Channel('b')",
                "with Trace() as trace:",
                "    await PAR(a.writer.send(0), b.writer.send(0), ALT(a.reader), ALT(b.reader))",
                "    await junction()",
                "assert trace.messages[0].channel != bad",
            ]
        ),
        "a",
        "b",
    ),
}
