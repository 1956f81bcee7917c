"""Bugs to plant in the search. Each takes pytest's ``monkeypatch``."""

from csplink._exploration import bytecode, graph, memory, raw, reader, reduction

# In the reduction


def polls_are_not_learnt(patch):
    patch.setattr(reduction.Reducing, "_poll", lambda *_: None)


def a_poll_leaves_an_alt_s_other_channels_hidden(patch):
    def any_but_a_list(items):
        """`before_alt` alone gives it a list: whether the order on each channel matters."""
        return type(items) is not list and any(items)

    patch.setattr(reduction, "any", any_but_a_list, raising=False)


def changes_to_shared_objects_are_ignored(patch):
    honest = memory.Memory.changed
    patch.setattr(memory.Memory, "changed", lambda self, blame: honest(self, False) and False)


def messages_are_never_shared(patch):
    patch.setattr(reduction, "_is_plain", lambda _: True)


def cancellations_are_ignored(patch):
    patch.setattr(reduction.Reducing, "_may_be_cancelled", lambda *_: False)


def two_users_of_one_end_are_ignored(patch):
    patch.setattr(reduction, "exclusive", lambda *_: True)


def options_are_put_off_for_ever(patch):
    patch.setattr(graph.Graph, "resume_ignored", lambda _: False)


# In the recognition


def iterators_have_no_position(patch):
    patch.setattr(raw, "loop_positions", lambda _: [])
    for iterator in iter(()), iter(range(0)):
        patch.setitem(reader._READERS, type(iterator), lambda *_: None)


def buffered_messages_are_alike(patch):
    def variable(self, name, thing, *rest):
        return honest(self, name, len(thing) if name.startswith("the buffer") else thing, *rest)

    honest = reader.Reading.variable
    patch.setattr(reader.Reading, "variable", variable)


def globals_are_not_read(patch):
    patch.setattr(reader.Reading, "_globals", lambda *_: None)


def the_time_left_is_not_read(patch):
    patch.setattr(reader.Reading, "_instant", lambda *_: None)
    patch.setitem(reader._READERS, reader.Instant, lambda *_: None)


def a_variable_is_dead_unless_it_is_read_before_the_loop_goes_round(patch):
    def live(self, offset):
        uses = self._uses[self._index(offset) :]
        return {name: True for name, _ in frozenset().union(*uses)}

    patch.setattr(bytecode.Code, "live", live)


def what_cannot_be_read_is_alike(patch):
    patch.setattr(reader.Reading, "_unreadable", lambda _, name: name)
