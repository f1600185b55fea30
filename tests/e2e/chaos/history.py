"""Decides whether the history of one key is linearizable.

It walks the history in time, and keeps every state that the key could be in. An operation takes
effect as late as it can: the search just in time of G. Lowe, "Testing for linearizability" (2017).
"""

from __future__ import annotations

from collections import defaultdict, deque
from typing import Iterable, Iterator, NamedTuple, Optional

ABSENT = "absent"
# Stands for all the values that no operation asks about, which cannot be told apart.
UNSEEN = "unseen"


class Need(NamedTuple):
    """The key has one of the values, or with `among` false, none of them."""
    values: tuple[str, ...] = ()
    among: bool = False

    def holds(self, value: str) -> bool:
        return (value in self.values) == self.among


def one_of(*values: str) -> Need:
    return Need(values, True)


def none_of(*values: str) -> Need:
    return Need(values, False)


class Op(NamedTuple):
    """Without an `end`, its outcome is unknown: it takes effect at any later time, or never."""
    start: float
    end: Optional[float]
    need: Need
    writes: Optional[str]
    note: str = ""


class State(NamedTuple):
    value: str
    done: frozenset[int]   # Operations that are still open, and have taken effect.
    spent: frozenset[int]  # The same, of unknown outcome.


class Search:
    def __init__(self, ops: list[Op]):
        asked = {ABSENT} | {value for op in ops for value in op.need.values}
        self.ops = [op if op.writes is None or op.writes in asked else op._replace(writes=UNSEEN)
                    for op in ops]
        self.open: set[int] = set()
        # Those with the same effect are interchangeable, so only the first that is left is tried.
        self.unknown: dict[tuple[Need, str], list[int]] = defaultdict(list)
        self.states = [State(ABSENT, frozenset(), frozenset())]

    def begin(self, index: int) -> None:
        op = self.ops[index]
        if op.end is not None:
            self.open.add(index)
        elif op.writes is not None:
            self.unknown[op.need, op.writes].append(index)

    def with_reads(self, state: State) -> State:
        """A read loses nothing by taking effect as soon as it can."""
        return state._replace(done=state.done.union(
            index for index in self.open
            if self.ops[index].writes is None and self.ops[index].need.holds(state.value)))

    def steps(self, state: State) -> Iterator[State]:
        blocked = [need for need, _ in self.unknown if not need.holds(state.value)]
        for index in self.open - state.done:
            op = self.ops[index]
            if not op.need.holds(state.value):
                blocked.append(op.need)
            elif op.writes is not None:
                yield State(op.writes, state.done | {index}, state.spent)
        for (need, value), alike in self.unknown.items():
            if need.holds(state.value) and any(other.holds(value) for other in blocked):
                left = next((index for index in alike if index not in state.spent), None)
                if left is not None:
                    yield State(value, state.done, state.spent | {left})

    def finish(self, index: int) -> bool:
        reached: dict[tuple[str, frozenset[int]], list[frozenset[int]]] = defaultdict(list)
        queue = deque(self.states)
        while queue:
            state = self.with_reads(queue.popleft())
            rivals = reached[state.value, state.done]
            if any(rival <= state.spent for rival in rivals):
                continue
            rivals[:] = [rival for rival in rivals if not state.spent <= rival] + [state.spent]
            if index not in state.done:
                queue.extend(self.steps(state))
        self.open.remove(index)
        self.states = [State(value, done - {index}, spent)
                       for (value, done), rivals in reached.items() if index in done
                       for spent in rivals]
        return bool(self.states)


def first_violation(history: Iterable[Op]) -> Optional[Op]:
    """The first operation to end that no order of the history explains. The key starts absent."""
    ops = list(history)
    search = Search(ops)
    events = [(op.start, False, index) for index, op in enumerate(ops)]
    events += [(op.end, True, index) for index, op in enumerate(ops) if op.end is not None]
    for _, ends, index in sorted(events):
        if not ends:
            search.begin(index)
        elif not search.finish(index):
            return ops[index]
    return None


def surroundings(history: list[Op], culprit: Op) -> str:
    """The last writes and reads that began before the culprit ended."""
    earlier = sorted((op for op in history if op.start <= (culprit.end or 0)),
                     key=lambda op: op.start)
    shown = {culprit, *earlier[-15:], *[op for op in earlier if op.writes is not None][-15:]}
    return "\n".join(
        f"{'>' if op is culprit else ' '} {op.start:9.4f} to "
        f"{'unknown' if op.end is None else format(op.end, '.4f'):>9}  {op.note}"
        for op in earlier if op in shown)
