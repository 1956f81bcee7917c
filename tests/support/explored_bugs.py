"""Bugs to plant in the fingerprints and the tables. Each takes pytest's ``monkeypatch``."""

from csplink._exploration.fingerprints import bytecode, traversal
from csplink._exploration.tables import heap, steps


def messages_are_alike(patch):
    patch.setattr(steps.StepReader, "_sent", lambda *_: None)


def a_lent_channel_is_no_link(patch):
    patch.setattr(steps.StepReader, "lent", [])


def changes_to_shared_objects_are_ignored(patch):
    patch.setattr(heap.Heap, "changed", lambda *_: set())


def globals_are_not_read(patch):
    patch.setattr(traversal.Traversal, "_globals", lambda *_: None)


def a_variable_is_dead_unless_it_is_read_before_the_loop_goes_round(patch):
    def live(self, offset):
        uses = self._uses[self._index(offset) :]
        return {name: True for name, _ in frozenset().union(*uses)}

    patch.setattr(bytecode.Code, "live", live)


def what_cannot_be_read_is_alike(patch):
    patch.setattr(traversal.Traversal, "unreadable", lambda _, name: name)
