"""Features of a drawn network that use trio's tools. Each is the method of that name."""

from explored_draft import Draft, caught
from explored_source import indent


class TrioFeatures(Draft):
    def scope(self):
        head = f"with trio.move_on_after({self.pick([0, 1, 2])}):"
        self.rewrite(lambda _, __, lines: ["x = 'late'", head, *indent(lines)])
        self.insert(self.pair()[0], [f"x = await trio.sleep({self.pick([1, 2])})"])

    def watched_scope(self, made, wrap=lambda lines: lines):
        """A scope round an operation. Returns its name, and another process that has it."""
        name = self.give("scope", made)
        me = self.rewrite(lambda _, __, lines: ["x = 'cut'", f"with {name}:", *indent(wrap(lines))])
        you = self.other(me)
        self.extras[me].append(name)
        self.extras[you].append(name)
        return name, you

    def cancel(self):
        name, you = self.watched_scope("trio.CancelScope()")
        self.insert(you, [f"x = {name}.cancel()"])

    def shielded(self):
        """An operation, and then a checkpoint outside its shield.

        Returns another process, its line to cancel them, and the shield.
        """
        inner = self.give("shield", "trio.CancelScope(shield=True)")

        def wrap(lines):
            return [f"with {inner}:", *indent(lines), "x = x, await SKIP"]

        name, you = self.watched_scope("trio.CancelScope()", wrap)
        for extras in self.extras:
            extras += [inner] * (name in extras)
        return you, [f"x = {name}.cancel()"], inner

    def shield(self):
        self.insert(*self.shielded()[:2])

    def dropped_shield(self):
        you, cancel, inner = self.shielded()
        self.insert(you, *self.random.sample([cancel, [f"x = {inner}.shield = False"]], 2))

    def deadline(self):
        name, you = self.watched_scope(f"trio.CancelScope(deadline={self.pick([2, 'math.inf'])})")
        time = self.pick(["trio.current_time()", "trio.current_time() + 1", "3", "math.inf"])
        self.insert(you, [f"{name}.deadline = {time}", "x = None"])
        self.insert(self.pair()[0], [f"x = await trio.sleep({self.pick([1, 2])})"])

    def own_deadline(self):
        def change(_, __, lines):
            move = self.pick(["deadline = trio.current_time() + 1", "relative_deadline = 1"])
            move = self.pick([move, "deadline += 1"])
            body = [f"own.{move}", *lines, "x = x, own.cancel_called"]
            return ["x = 'late'", "with trio.move_on_after(1) as own:", *indent(body)]

        self.rewrite(change)
        self.insert(self.pair()[0], [f"x = await trio.sleep({self.pick([1, 2])})"])

    def cancel_called(self):
        name, you = self.watched_scope(f"trio.CancelScope(deadline={self.pick([1, 'math.inf'])})")
        asker = self.pick([me for me, extras in enumerate(self.extras) if name in extras])
        self.insert(you, self.pick([[f"x = {name}.cancel()"], ["x = await trio.sleep(1)"]]))
        self.insert(
            asker, [f"x = {name}.{self.pick(['cancel_called'] * 2 + ['cancelled_caught'])}"]
        )

    def restart(self):
        """A node is cancelled and started again, and keeps what it has done on a disk."""

        def change(me, _, lines):
            crash = self.pick([self.plain(self.rival(me)), ["await SKIP"], ["await TIMEOUT(1)"]])
            node = ["boots = disk.get('boots', 0)", *caught(lines), "disk['boots'] = boots + 1"]
            life = ["lives.start_soon(node, disk)", *caught(crash), "lives.cancel_scope.cancel()"]
            return [
                "async def node(disk):",
                *indent([*node, "disk['last'] = x"]),
                "disk = {}",
                "for _ in range(2):",
                "    async with trio.open_nursery() as lives:",
                *indent(life, 2),
                "x = tuple(disk.items())",
            ]

        self.rewrite(change)

    def start(self):
        """The operation comes before ``started`` or after it."""

        def change(_, __, lines):
            steps = [[*caught(lines), "got.append(x)"], ["task_status.started(len(got))"]]
            first, second = self.random.sample(steps, 2)
            cancel = ["    starter.cancel_scope.cancel()"] * self.pick([0, 0, 1])
            return [
                "async def service(got, task_status):",
                *indent([*first, *second]),
                "got = []",
                "async with trio.open_nursery() as starter:",
                "    x = await starter.start(service, got), len(got)",
                *cancel,
                "x = x, *got",
            ]

        self.rewrite(change)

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

    def hold(self, made):
        """Two operations are each inside an ``async with`` on it."""
        name = self.give("lock", made)
        for _ in range(2):
            me = self.rewrite(lambda _, __, lines: [f"async with {name}:", *indent(lines)])
            self.extras[me] += [name] * (name not in self.extras[me])
        return name, me

    def lock(self):
        self.hold(self.pick(["trio.Lock()", "trio.Semaphore(1)"]))

    def limiter(self):
        name, me = self.hold("trio.CapacityLimiter(1)")
        self.insert(
            me, [self.pick([f"x = {name}.total_tokens = 2", f"x = {name}.borrowed_tokens"])]
        )

    def condition(self):
        me, you = self.pair()
        name = self.give("condition", "trio.Condition()", me, you)
        head = f"async with {name}:"
        self.insert(me, [head, f"    x = {name}.{self.pick(['notify', 'notify_all'])}()"])
        wait = [head, f"    x = await {name}.wait()"]
        self.insert(
            you, self.pick([wait, ["x = 'late'", "with trio.move_on_after(1):", *indent(wait)]])
        )

    def memory_channel(self):
        pair = self.pair()
        made = self.give("memory", f"trio.open_memory_channel({self.pick([0, 0, 1])})")
        for side, me in enumerate(pair):
            end = self.give("wr"[side] + "_memory", f"{made}[{side}]", me)
            uses = [self.plain(end), self.plain(end), self.poll(end), [f"x = {end}.close()"]]
            self.insert(me, *self.random.sample(uses, self.pick([1, 2])))
