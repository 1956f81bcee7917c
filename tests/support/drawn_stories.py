"""Drawing stories, and shrinking one that fails.

They come from a seeded `random.Random`: Hypothesis's own draws favour stories in which little
happens, and take longer than playing them.
"""

from stories import BEFORE_IT_STARTS, CALLER, IN, OUT, Kind, Process, Round, Story, handles

FEATURES = ("ending", "close", "whole", "nested", "claim", "extended", "sync", "poll", "nowait")
BRIEF = [0, 1, 2, 3, 5]
LATE = [80, 160, 240]  # long after all news
MOMENTS = [BEFORE_IT_STARTS, 0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 12, 20, 100]


def draw_story(random, always=(), simulated=True):
    """A story has only some of the features, so that it is dense in those."""
    features = {name for name in FEATURES if random.random() < 0.35} | set(always)
    kinds = [
        Kind(
            buffer=random.choice([0, 0, 1, 2, 4]),
            shared=random.random() < 0.6,
            whole="whole" in features and random.random() < 0.6,
        )
        for _ in range(random.choice([1, 1, 2]))
    ]
    parties, pauses = random.choice([2, 2, 3]), LATE if simulated else [25]
    count = random.randint(1, 3 if simulated else 2)
    rounds = [_round(random, kinds, parties, features, pauses) for _ in range(count)]
    return Story(kinds, parties, rounds, random.choice([OUT, OUT, IN]))


def _round(random, kinds, parties, features, pauses):
    count = random.randint(1, 4)
    prelude, held, closable = [], [[] for _ in range(count)], set()
    for at, kind in enumerate(kinds):
        writers, readers = handles(kinds, OUT, at), handles(kinds, IN, at)
        prelude += [("nowait", readers[-1:], None)] * random.randint(0, min(kind.buffer, 1))
        prelude += [("nowait", writers[-1:], None)] * random.randint(0, kind.buffer)
        for side in readers, writers:
            if "close" in features and random.random() < 0.3:
                prelude += [("close", [end], None) for end in side[random.choice([0, -1, -1]) :]]
        for end in readers + writers:
            holders = {random.randrange(count) for _ in range(random.choice([0, 1, 1, 1, 3]))}
            for me in sorted(holders)[: count if kind.shared else 1]:
                held[me].append(end)
            if len(holders) == 1:
                closable.add(end)
    processes = []
    for me, ends in enumerate(held):
        site = random.randint(0, 2 + ("nested" in features))
        mine = features - ({"sync"} if me >= parties else set())
        mine -= {"compute"} if site == CALLER else set()
        program = []
        for _ in range(random.randint(1, 4)):
            program += random.choice(_steps(random, kinds, ends, closable, mine, pauses))
        processes.append(Process(site, program))
    ending = nested_cancel = None
    if "ending" in features and random.random() < 0.85:
        ending = random.choice(["cancel", "raise"]), random.choice(MOMENTS)
    if {"ending", "nested"} <= features and random.random() < 0.5:
        nested_cancel = random.choice(MOMENTS)
    return Round(prelude, processes, ending, nested_cancel)


def _steps(random, kinds, ends, closable, features, pauses):
    """Steps to choose from, each of a few operations."""
    brief, pause = random.choice(BRIEF), [("sleep", [], random.choice(pauses))]
    steps = [[("sleep", [], brief)], pause]
    if "sync" in features:
        steps += [[("sync", [], None)], [("sync", [], brief)]] * 2
    if "compute" in features:
        steps += [[("compute", [], None)]] * 3
    if not ends:
        return steps
    guards = list({end[:2]: end for end in random.choices(ends, k=3)}.values())
    end = guards[0]
    kind, do = kinds[end[1]], [("do", [end], None)]
    steps += [do, do, do * 3, [("do", [end], brief)]]
    steps += [[("alt", guards, random.choice([None, brief]))], [("pri", guards, None)]]
    if "poll" in features:
        polls = [("pri", random.choice([guards, [end]]), random.choice([0, brief]))] * 3
        steps += [polls, pause + polls, pause + polls, [("retry", [end], random.choice([1, 3]))]]
    if "nowait" in features and kind.buffer:
        polls = [("nowait", [end], None)] * 2
        steps += [polls, pause + polls]
    if "close" in features and end in closable:
        close = [("close", [end], None)]
        steps += [close, close, pause + close]
    if "claim" in features and kind.shared:
        steps += [[("claim", [end], brief)]] * 3
    if "extended" in features and end[0] == IN and not kind.buffer:
        steps += [[("extended", [end], brief)]] * 4
    return steps


def shrink(story, fails):
    """Leave things out for as long as the story *fails*."""
    while smaller := next(filter(fails, _smaller(story)), None):
        story = smaller
    return story


def _smaller(story):
    for rounds in _simpler(story.rounds, _smaller_round):
        yield story._replace(rounds=rounds)


def _smaller_round(round_):
    for processes in _simpler(round_.processes, _smaller_process):
        yield round_._replace(processes=processes)
    for prelude in _simpler(round_.prelude):
        yield round_._replace(prelude=prelude)
    for field in "ending", "nested_cancel":
        if getattr(round_, field) is not None:
            yield round_._replace(**{field: None})


def _smaller_process(process):
    return (process._replace(program=program) for program in _simpler(process.program))


def _simpler(items, smaller=lambda _: ()):
    """The list with one item left out, and then with one item made smaller."""
    for at in range(len(items)):
        yield items[:at] + items[at + 1 :]
    for at, item in enumerate(items):
        for other in smaller(item):
            yield [*items[:at], other, *items[at + 1 :]]
