"""What must hold of a story's log. It uses nothing of csplink.

An operation is logged before it begins and after it ends, so the log's order is a true one. One
that never ends was on a processor that was killed.
"""

import itertools
from collections import Counter, defaultdict, namedtuple

from stories import CALLER, IN, NESTED, OUT, OUTER, ends_used, handles

QUIET = 60  # simulated ticks, after which all news has arrived

Attempt = namedtuple("Attempt", "who verb ends ticks message begun")
Passage = namedtuple("Passage", "who message begun ended")  # with places in the log


def judge(story, log, simulated):
    model = Model(story, log, simulated)
    for place, entry in enumerate(log):
        if simulated and place and entry.time - log[place - 1].time >= QUIET:
            model.check_nobody_waits_needlessly()
        model.follow(place, entry)
    for at in range(len(story.kinds)):
        model.check_messages(at)
    assert not model.overfull, "a buffer was overfull"


def opposite(end):
    return OUT if end[0] == IN else IN, end[1]


class Model:
    def __init__(self, story, log, simulated):
        self.story, self.kinds, self.log, self.simulated = story, story.kinds, log, simulated
        self.pending, self.killed = {}, []
        self.sent, self.got = defaultdict(list), defaultdict(list)  # by channel
        self.perhaps_sent = defaultdict(set)
        self.gaps = Counter()  # the receives that raised ProcessorLost, by channel
        self.closed, self.rounds_over = set(), 0
        self.overfull = False  # judged last, since a lost message looks the same at first
        self.claims = {}  # by (way, channel): the holder, and since which place
        self.synced, self.barrier_in_doubt = 0, False
        self.mortal = [] if simulated else list(self._mortal())

    def _mortal(self):
        """(Round, channel, whether it may leave a gap) for each site that may have been killed."""
        for entry in self.log:
            if entry.event != "started":
                continue
            number, site = entry.who[0], entry.detail
            round_ = self.story.rounds[number]
            if not round_.ending and (site != NESTED or round_.nested_cancel is None):
                continue
            sites = {OUTER, NESTED} if site == OUTER else {site}
            far = [(p.site, e) for p in round_.processes for e in ends_used(p.program)]
            for at in {end[1] for where, end in far if where in sites}:
                written = any(where != CALLER and end[:2] == (OUT, at) for where, end in far)
                kind = self.kinds[at]
                yield number, at, bool(kind.buffer) and (written or kind.whole)

    def gaps_allowed(self, at, number):
        return sum(gap for when, where, gap in self.mortal if where == at and when <= number)

    def is_closed(self, way, at):
        return self.closed.issuperset(handles(self.kinds, way, at))

    def level(self, at):
        return len(self.sent[at]) - len(self.got[at])

    def unseen(self, at, attempts):
        """How many messages these unfinished operations may have taken."""
        return sum(a.verb != "claim" and (IN, at) in [e[:2] for e in a.ends] for a in attempts)

    def in_doubt(self, at):
        return bool(self.gaps[at] or self.perhaps_sent[at] or self.unseen(at, self.killed))

    def follow(self, place, entry):
        _, who, event, detail = entry
        assert who[0] >= self.rounds_over, "a processor outlived its placement"
        match event:
            case "begin":
                self.pending[who] = Attempt(who, *detail, place)
            case "sent" | "got":
                self._passed(self.pending.pop(who), place, *detail)
            case "fail":
                self._failed(self.pending.pop(who), place, detail)
            case "close":
                self.closed.add(detail)
            case "claimed":
                del self.pending[who]
                if self._releases(who, place):
                    assert detail[:2] not in self.claims, "two processes held one claim"
                    self.claims[detail[:2]] = who, place
            case "released":
                del self.claims[detail[:2]]
            case "let go":
                early = [p for p in itertools.chain(*self.sent.values()) if p.message == detail]
                assert not early, "an extended receive did not hold its sender"
            case "synced":
                arrived = self.synced + len(self._syncing())
                del self.pending[who]
                self.synced += 1
                full = arrived - arrived % self.story.parties
                assert self.barrier_in_doubt or self.synced <= full, "a barrier opened early"
            case "over":
                self._round_is_over()
            case "drained":
                self._check_nothing_is_lost(detail)

    def _releases(self, who, place):
        """A holder that is killed gives up its claim at a moment that the log does not show."""
        return any(e.who == who and e.event == "released" for e in self.log[place:])

    def _syncing(self):
        return [attempt for attempt in self.pending.values() if attempt.verb == "sync"]

    def _round_is_over(self):
        assert not (self.simulated and self.pending), "an operation never ended"
        self.barrier_in_doubt |= bool(self._syncing())
        whole_phases = self.synced % self.story.parties == 0
        assert self.barrier_in_doubt or whole_phases, "a barrier let only some parties through"
        for attempt in self.pending.values():
            self._perhaps_sent(attempt)
            self.killed.append(attempt)
        self.pending.clear()
        self.rounds_over += 1

    def _perhaps_sent(self, attempt):
        for way, at, _ in attempt.ends:
            if way == OUT:
                self.perhaps_sent[at].add(attempt.message)

    def _passed(self, attempt, place, end, message):
        way, at, _ = end
        assert end not in self.closed, "a closed handle was open again"
        holder, since = self.claims.get((way, at), (attempt.who, 0))
        assert holder == attempt.who or attempt.begun < since, "a claim did not exclude"
        if attempt.verb == "pri":
            self._check_poll(attempt, place, attempt.ends[: attempt.ends.index(end)])
        if attempt.who[1] is None:
            assert way == IN or not self.is_closed(IN, at), "a closed reader was open again"
        passage = Passage(attempt.who, message, attempt.begun, place)
        (self.got if way == IN else self.sent)[at].append(passage)
        if way == OUT and not self.gaps_allowed(at, attempt.who[0]):
            taken = self.unseen(at, [*self.pending.values(), *self.killed])
            self.overfull |= self.level(at) - taken > self.kinds[at].buffer

    def _failed(self, attempt, place, error):
        ends, number = attempt.ends, attempt.who[0]
        match error:
            case "ClosedResourceError":
                assert self.closed.intersection(ends), "an open handle was closed"
            case "EndOfChannel" | "BrokenResourceError":
                assert any(self.is_closed(*opposite(end)) for end in ends), "a channel ended early"
                if attempt.who[1] is None:
                    assert ends[0] not in self.closed, "a closed handle was open again"
            case "WouldBlock":
                self._check_poll(attempt, place, ends)
                if attempt.who[1] is None:
                    self._check_refusal(ends[0])
            case "ProcessorLost":
                gaps = [at for way, at, _ in ends if way == IN and self.gaps_allowed(at, number)]
                gaps = [at for at in gaps if self.gaps[at] < self.gaps_allowed(at, number)]
                mortal = {at for when, at, _ in self.mortal if when == number}
                sending = any(way == OUT and at in mortal for way, at, _ in ends)
                assert gaps or sending, "ProcessorLost, though nothing was in doubt"
                self.gaps.update(gaps)
                self._perhaps_sent(attempt)

    def _check_refusal(self, end):
        """Between placements the caller is alone, and knows everything."""
        assert end not in self.closed, "a closed handle was open again"
        assert not self.is_closed(*opposite(end)), "a channel did not end"
        if end[0] == OUT and not self.gaps_allowed(end[1], len(self.story.rounds)):
            assert self.in_doubt(end[1]) or not self._buffer_allows(end), "a buffer lost room"

    def _buffer_allows(self, end):
        way, at, _ = end
        if way == IN:
            return self.level(at) > 0
        return self.level(at) < self.kinds[at].buffer and not self.is_closed(IN, at)

    def _is_free(self, who, end):
        """Whether no other process holds the end's claim, or is waiting for it."""
        if end[:2] in self.claims:
            return self.claims[end[:2]][0] == who
        return not any(a.verb == "claim" for a in self._waiting_at(end[:2], who))

    def _waiting_at(self, side, but):
        others = (attempt for attempt in self.pending.values() if attempt.who != but)
        return [attempt for attempt in others if side in [end[:2] for end in attempt.ends]]

    def _partners(self, who, end):
        side = opposite(end)
        waiting = [a for a in self._waiting_at(side, who) if a.verb != "claim"]
        return [a for a in waiting if self._is_free(a.who, side)]

    def _check_poll(self, attempt, place, passed_over):
        """Long after all news, a poll sees what is there, and so do its repetitions."""
        if not self.simulated or attempt.verb not in ("pri", "nowait"):
            return
        since = self.log[attempt.begun].time - QUIET
        recent = [entry for entry in self.log[:place] if entry.time > since]
        if any(entry.who != attempt.who or entry.event == "close" for entry in recent):
            return
        used = {entry.detail[0][:2] for entry in recent if entry.event in ("sent", "got")}
        for end in passed_over:
            if end in self.closed or opposite(end) in used or not self._is_free(attempt.who, end):
                continue
            if self.kinds[end[1]].buffer:
                missed = "a message" if end[0] == IN else "room"
                assert not self._buffer_allows(end), f"a late poll missed {missed}"
            elif len(recent) == 1:
                partners = [a for a in self._partners(attempt.who, end) if a.verb == "do"]
                assert not partners, "a late poll missed a partner"

    def check_nobody_waits_needlessly(self):
        assert len(self._syncing()) < self.story.parties, "a full barrier stayed shut"
        assert self.synced % self.story.parties == 0, "a barrier let only some parties through"
        for who, attempt in self.pending.items():
            if attempt.verb == "claim":
                side = attempt.ends[0][:2]
                assert side in self.claims or self._waiting_at(side, who), "a claim was not granted"
                continue
            free = [end for end in attempt.ends if self._is_free(who, end)]
            for end in free:
                if self.kinds[end[1]].buffer:
                    assert not self._buffer_allows(end), "a buffer was overlooked"
                else:
                    assert not self._partners(who, end), "partners missed each other"
            ended = [end for end in free if self.is_closed(*opposite(end))]
            assert not ended or ended != attempt.ends, "the end of a channel was missed"

    def _check_nothing_is_lost(self, at):
        lost = {p.message for p in self.sent[at]} - {p.message for p in self.got[at]}
        excused = self.unseen(at, self.killed)
        excused += self.kinds[at].buffer * (self.gaps[at] + self.is_closed(IN, at))
        assert len(lost) <= excused, "a message was lost"

    def check_messages(self, at):
        sent = {passage.message: passage for passage in self.sent[at]}
        got = Counter(passage.message for passage in self.got[at])
        assert set(got.values()) <= {1}, "a message was doubled"
        assert set(got) <= set(sent) | self.perhaps_sent[at], "a message came that was not sent"
        for first, second in itertools.combinations(self.got[at], 2):
            a, b = sent.get(first.message), sent.get(second.message)
            if a and b and first.ended < second.begun and b.ended < a.begun:
                # Of two senders in one placement, either may arrive first.
                rivals = a.who != b.who and a.who[0] == b.who[0] and b.who[1] is not None
                assert rivals, "messages were reordered"
