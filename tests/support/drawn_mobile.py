"""The drawn networks, with every end brought to its process in a message."""

from drawn_networks import outcome_of, run_site, wire
from hypothesis import strategies as st

from csplink import PAR, PLACED_PAR, PROCESSOR, Channel

#: Who posts the ends. A postman is given the caller's as arguments, and a maker makes its own.
#: Either returns at once: beside the others, in a placement of its own, or in a nested one.
ways = st.sampled_from(
    [("caller", None)]
    + [(who, where) for who in ("postman", "maker") for where in ("beside", "apart", "nested")]
)


async def _post(network, wired, boxes):
    handles, jobs = wired or wire(network)
    await PAR(*(box.send((handles * (not site), jobs[site])) for site, box in boxes.items()))


async def _post_from_within(backend, *args):
    await PLACED_PAR(PROCESSOR(_post, *args), backend=backend)


async def _collect_and_run(box, tick, patience):
    handles, jobs = await box.receive()
    seen = await run_site(jobs, tick, patience, None)
    return handles, {me: one for (me, *_), one in zip(jobs, seen, strict=True)}


async def play_mobile(network, way, backend, tick=1, patience=1000):
    """As `play` does."""
    who, where = way
    boxes = {site: Channel(f"box {site}") for site in sorted({0, *network.sites})}
    writers = {site: box.writer for site, box in boxes.items()}
    letters = network, None if who == "maker" else wire(network), writers
    far = [PROCESSOR(_collect_and_run, boxes[n].reader, tick, patience) for n in boxes if n]
    near = [_collect_and_run(boxes[0].reader, tick, patience)]
    if who == "caller":
        near.append(_post(*letters))
    elif where == "beside":
        far.append(PROCESSOR(_post, *letters))
    elif where == "apart" or backend == "mpi":  # where only the caller can place
        near.append(PLACED_PAR(PROCESSOR(_post, *letters), backend=backend))
    else:
        far.append(PROCESSOR(_post_from_within, backend, *letters))
    theirs, (handles, seen), *_ = await PAR(PLACED_PAR(*far, backend=backend), *near)
    for _, more in filter(None, theirs):
        seen |= more
    return await outcome_of(network, seen, handles)
