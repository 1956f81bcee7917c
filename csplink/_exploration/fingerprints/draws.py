"""Sees a run draw random numbers that the schedule does not decide, or read a real clock.

All randomness comes from the system's entropy, or from a generator that the run has not seeded.
Python's profiling hook sees the calls for the first, and those of `random`'s generators, whatever
helper makes them. It does not see numpy's, or a call from C such as a defaultdict's, so the
generators are also compared after each step.
"""

import _random
import inspect
import os
import random
import sys
import traceback
import types
from collections.abc import Callable
from typing import Any

from ..._core.marks import PACKAGE
from . import opcodes, timing
from .bytecode import analyse
from .library import Library
from .mentions import resolve
from .parts import parts_of
from .trust import is_installed, is_library, module_of

UNCONTROLLED = (
    "At {} it draws a random number that the search does not control, so the other values were not"
    " tried. Use csplink.choose there, or have main seed the generator."
)
CLOCK_DECIDES = (
    "At {} it reads a real clock, and what it does depends on the reading, so the other times were"
    " not tried. Use TIMEOUT or trio.current_time, which are simulated."
)
CLOCK_PASSED_ON = "The real time that is read at {} is taken to decide nothing."

_ENTROPY = (os.urandom, getattr(os, "getrandom", os.urandom))
_GLOBAL = random.random.__self__  # type: ignore[attr-defined]
_SEED = random.Random.seed.__code__


class Draws:
    """Watches one run for randomness and real clocks, and records them in the *library*."""

    def __init__(self, library: Library) -> None:
        self._library = library
        self._seeded: dict[int, object] = {}  # `random`'s generators, by id
        # getstate was called on an unseeded generator, so setstate may not count as seeding.
        self._copied_unseeded = False
        self._unseeded = _numpy_generators(library) if library.may_draw else []
        #: The unseeded `random` generators, by id, each with its state before the step.
        self._watched: dict[int, tuple[Any, tuple[int, ...] | None]] = {
            id(one): (one, _random.Random.getstate(one))
            for one in ((_GLOBAL, *library.things.values()) if library.may_draw else ())
            if isinstance(one, _random.Random)
        }
        self._ran: dict[types.CodeType, types.FrameType] = {}  # the user's code, in this step
        self._previous: Any = None
        self._clocks: set[tuple[types.CodeType, int]] = set()

    def watch(self, step: Callable[..., Any], *args: object) -> Any:
        """Take one step. A hook that is already set is still told of every event."""
        if not self._library.may_draw:
            return step(*args)
        previous = self._previous = sys.getprofile()
        sys.setprofile(self._see)
        try:
            return step(*args)
        finally:
            if sys.getprofile() == self._see:
                sys.setprofile(previous if callable(previous) else None)
                if hasattr(previous, "enable"):  # cProfile's, before Python 3.12
                    previous.enable()  # type: ignore[union-attr]
            self._compare_numpy()
            self._compare_random()
            self._ran.clear()

    def _see(self, frame: types.FrameType, event: str, function: Any) -> None:
        if event == "c_call":
            self._c_call(frame, function)
        elif event == "call" and not is_library(_module(frame)):
            self._ran[frame.f_code] = frame
        if callable(self._previous):
            self._previous(frame, event, function)

    def _c_call(self, frame: types.FrameType, function: Any) -> None:
        owner = getattr(function, "__self__", None)
        if isinstance(owner, _random.Random):
            self._generator_call(frame, owner, function.__name__)
        elif function in _ENTROPY:
            if not _is_thrown_away(frame):
                self._doubt(frame)
        elif function is sys.getprofile and _module(frame).startswith(f"{PACKAGE}."):
            sys.setprofile(self._previous)  # the user's part of the step is over
        elif timing.is_clock(function) and not is_installed(_module(frame)):
            self._clock(frame)

    def _generator_call(self, frame: types.FrameType, generator: object, method: str) -> None:
        is_seeded = id(generator) in self._seeded
        if method == "seed":
            is_seeded = frame.f_code is _SEED and frame.f_locals["a"] is not None
        elif method == "setstate":
            is_seeded = not self._copied_unseeded
        elif method == "getstate":
            self._copied_unseeded |= not is_seeded
        elif not is_seeded and method in vars(_random.Random):
            self._doubt(frame)
            self._watched.pop(id(generator), None)
        if is_seeded:
            self._seeded[id(generator)] = generator
            self._watched.pop(id(generator), None)
        else:
            # The call has not run yet, so read the state later.
            if method in ("seed", "setstate") and _users_frame(frame):
                self._watched[id(generator)] = generator, None
            self._seeded.pop(id(generator), None)

    def _doubt(self, frame: types.FrameType) -> None:
        if (caller := _users_frame(frame)) is not None:
            self._library.doubts[UNCONTROLLED.format(_place(caller))] = None

    def _clock(self, frame: types.FrameType) -> None:
        if (site := (frame.f_code, frame.f_lasti)) in self._clocks:
            return
        self._clocks.add(site)
        code, trail = self._library.code(frame.f_code), self._library.program.codes.values()
        fate = timing.Trail(trail).fate(code, frame.f_globals, code.call_at(frame.f_lasti))
        if fate is timing.Fate.DECIDES:
            self._library.doubts[CLOCK_DECIDES.format(_place(frame))] = None
        elif fate is timing.Fate.PASSED_ON:
            self._library.assumptions[CLOCK_PASSED_ON.format(_place(frame))] = None

    def _compare_random(self) -> None:
        for key, (generator, before) in [*self._watched.items()]:
            self._watched[key] = generator, (state := _random.Random.getstate(generator))
            # The state's last number is its position in the block, which is at the end after
            # seeding.
            if state != before if before else state[-1] != len(state) - 1:
                self._library.doubts[UNCONTROLLED.format(self._place_of(generator))] = None

    def _compare_numpy(self) -> None:
        """Detect draws from unseeded numpy generators.

        Seeding clears `seed_seq`; drawing does not.
        """
        for generator, state in [*self._unseeded]:
            if generator.seed_seq is not None and parts_of(type(generator))(generator) == state:
                continue
            self._unseeded = [one for one in self._unseeded if one[0] is not generator]
            if generator.seed_seq is not None:
                self._library.doubts[UNCONTROLLED.format(self._place_of(generator))] = None

    def _place_of(self, generator: object) -> str:
        """A line that has run and names the generator, or else the function that the step ran."""
        frames = sorted(self._ran.values(), key=lambda frame: is_installed(_module(frame)))
        for frame in frames:
            flow = self._library.code(frame.f_code).flow
            for at, step in enumerate(flow.steps):
                thing = resolve(frame.f_globals, flow.path(at))
                thing = getattr(thing, "__self__", thing) if inspect.isroutine(thing) else thing
                if getattr(thing, "_bit_generator", thing) is generator:
                    return f"{frame.f_code.co_filename}:{step.line}"
        return _place(frames[0]) if frames else "some line"


def _numpy_generators(library: Library) -> list[tuple[Any, list[Any]]]:
    """The bit generators that outlast a run, each with its state and with a seed sequence."""
    if (module := sys.modules.get("numpy.random")) is None:
        return []
    found = {one for one in library.things.values() if isinstance(one, module.BitGenerator)}
    found.add(module.get_bit_generator())
    for generator in found:
        if generator.seed_seq is None:
            state = generator.state
            generator.__init__(0)
            generator.state = state
    return [(generator, parts_of(type(generator))(generator)) for generator in found]


def _module(frame: types.FrameType) -> str:
    return str(module_of(frame.f_globals, frame.f_code))


def _place(frame: types.FrameType) -> str:
    return f"{frame.f_code.co_filename}:{frame.f_lineno}"


def _users_frame(frame: types.FrameType) -> types.FrameType | None:
    """The nearest user frame, or else a third party's. None for trio, csplink or an import."""
    helper = None
    for caller, _ in traceback.walk_stack(frame):
        package = _module(caller).partition(".")[0]
        if package == "importlib":
            return None
        if package in ("trio", PACKAGE):
            break
        if not is_installed(_module(caller)):
            return caller
        if not is_library(package):
            helper = caller
    return helper


def _is_thrown_away(frame: types.FrameType) -> bool:
    """numpy draws entropy for a generator that it is about to seed, or to restore from a pickle."""
    callers = (one for one, _ in traceback.walk_stack(frame) if not is_library(_module(one)))
    if (caller := next(callers, None)) is None or _module(caller) == "numpy.random._pickle":
        return True
    code = analyse(caller.f_code)
    callee, *arguments = code.flow.operands.get(code.call_at(caller.f_lasti), [None])
    if [step.argval for step in code.flow.chain(callee)][-1:] != ["RandomState"] or not arguments:
        return False
    seed = code.flow.chain(arguments[0])
    if not seed or seed[0].opname not in opcodes.LOAD_BY_NAME:
        return bool(seed) and seed[0].argval is not None
    names = [step.argval for step in seed]
    return resolve({**caller.f_globals, **caller.f_locals}, names) is not None
