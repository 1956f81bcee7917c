"""Draws an endless network with a given verdict, and writes it as source for ``main(visits)``."""

from explored_model import Branch, Model, Network, Node, TooLarge
from explored_source import indent

#: Where a process keeps its counter: a line that prepares the place, and the place.
PLACES = [
    ("pass", "count"),
    ("items = [0]", "items[0]"),
    ("table = {'inner': [0]}", "table['inner'][0]"),
    ("box = types.SimpleNamespace()", "box.count"),
    ("data = bytearray(1)", "data[0]"),
    ("queue = collections.deque([0])", "queue[0]"),
    ("global COUNT{me}", "COUNT{me}"),
    ("pass", "Counts.of{me}"),
    ("cursor = Cursor()", "cursor.count"),
]
PRELUDE = """
class Counts:
    pass
class Cursor:
    @property
    def count(self):
        return 20 - self.items.__length_hint__()
    @count.setter
    def count(self, value):
        self.items = iter(range(20))
        list(itertools.islice(self.items, value))
async def bystander():
    while True:
        await SKIP
"""
SKIP = "skip", None


def _machine(random, ends):
    size = random.randint(1, 4)
    kinds = ["plain"] * 5 + ["ALT"] * 3 + ["PRI_ALT", "nowait", "choose"]
    kinds = [random.choice(kinds[:-1]), *random.choices(kinds, k=size - 1)]
    acting = [at for at, kind in enumerate(kinds) if kind != "choose"]  # so that every loop awaits
    nodes = []
    for at, kind in enumerate(kinds):
        guards = random.sample(ends, min(len(ends), random.randint(2, 3) if "ALT" in kind else 1))
        if kind == "choose":
            guards = [SKIP, SKIP]
        elif kind == "nowait" or ("ALT" in kind and random.random() < 0.2):
            guards.append(SKIP)
        branches = []
        for guard in guards:
            targets = acting if kind == "choose" else [*range(size), *[(at + 1) % size] * size]
            even, odd = random.choices(targets, k=2)
            then = even, odd if random.random() < 0.3 else even
            branches.append(Branch(*guard, random.choice([0, 0, 1]), then))
        nodes.append(Node(kind, tuple(branches)))
    return tuple(nodes)


def _network(random, processes):
    ends = [[] for _ in range(processes)]
    pairs = [random.sample([me, random.randrange(me)], 2) for me in range(1, processes)]
    pairs += [random.sample(range(processes), 2) for _ in range(random.randint(0, 2))]
    for channel, (writer, reader) in enumerate(pairs):
        ends[writer].append(("send", channel))
        ends[reader].append(("receive", channel))
    buffers = tuple(random.choice([0, 0, 0, 1, 2]) for _ in pairs)
    machines = tuple(_machine(random, mine) for mine in ends)
    return Network(buffers, machines, random.choice([2, 3, 4, 7, 13]))


def _operation(node, place):
    """Lines that set ``index`` to the branch taken, and ``got`` to its message."""
    if node.kind == "choose":
        return ["index = csplink.choose(0, 1)"]
    way, channel, *_ = node.branches[0]
    call = f"w{channel}.send%s({place})" if way == "send" else f"r{channel}.receive%s()"
    if node.kind == "plain":
        return [f"got = await {call % ''}"]
    if node.kind == "nowait":
        attempt = f"    index, got = 0, {call % '_nowait'}"
        return ["try:", attempt, "except trio.WouldBlock:", "    index = 1", "await SKIP"]
    forms = {"send": f"w{{}}.offer({place})", "receive": "r{}", "skip": "SKIP"}
    guards = ", ".join(forms[branch.way].format(branch.channel) for branch in node.branches)
    return [f"index, got = await {node.kind}({guards})"]


def _source(random, network, allowed, bystander):
    lines, calls = [PRELUDE], ["bystander()"] * bystander
    usual = random.choice(PLACES)  # or one process would often give another's counter away
    for me, machine in enumerate(network.machines):
        hiding = usual if random.random() < 0.8 else random.choice(PLACES)
        prepare, place = (text.replace("{me}", str(me)) for text in hiding)
        loop = [f"visits.append(({me}, node, {place}))"]
        for at, node in enumerate(machine):
            counts = tuple(sorted(count for *where, count in allowed if where == [me, at]))
            body = [f"assert {place} in {counts}", *_operation(node, place)]
            for index, (way, _, add, (even, odd)) in enumerate(node.branches):
                total = f"{place}{' + got' * (way == 'receive')} + {add}"
                step = [f"{place} = ({total}) % {network.modulus}"]
                step += [f"node = {odd}" + f" if {place} % 2 else {even}" * (odd != even)]
                body += step if node.kind == "plain" else [f"if index == {index}:", *indent(step)]
            loop += [f"{'el' * bool(at)}if node == {at}:", *indent(body)]
        ends = sorted({b[:2] for node in machine for b in node.branches} - {SKIP})
        names = [f"{'w' if way == 'send' else 'r'}{at}" for way, at in ends]
        given = [f"c{at}.{'writer' if way == 'send' else 'reader'}" for way, at in ends]
        lines += [f"async def p{me}({', '.join(['visits', *names])}):"]
        lines += indent([prepare, f"{place} = node = 0", "while True:", *indent(loop)])
        calls.append(f"p{me}({', '.join(['visits', *given])})")
    main = [f"c{at} = Channel('c{at}', buffer={size})" for at, size in enumerate(network.buffers)]
    if random.random() < 0.3:  # main is itself the last process
        main += ["async with trio.open_nursery() as nursery:"]
        main += [f"    nursery.start_soon(lambda: {call})" for call in calls[:-1]]
        main += [f"    await {calls[-1]}"]
    else:
        main += [f"await PAR({', '.join(calls)})"]
    lines += ["async def main(visits):", *indent(main)]
    return "\n".join(lines) + "\n"


def endless_network(random, verdict, limit):
    """Source and model of one whose only fault, if any, is *verdict*, within *limit* states.

    Its assertions allow just what the model can reach; for "assertion", all but the farthest.
    """
    while True:
        processes = random.choice([2, 3, 3, 4])
        network = _network(random, processes)
        try:
            model = Model(network, limit)
        except TooLarge:
            continue
        found = "deadlock" if model.deadlocks else "starved" if model.starved else "safe"
        if found == verdict.replace("assertion", "safe") and len(model.visits) > 2 * processes:
            allowed = model.visits[:-1] if verdict == "assertion" else model.visits
            bystander = found == "safe" and random.random() < 0.2  # always has a safe step
            return _source(random, network, allowed, bystander), model
