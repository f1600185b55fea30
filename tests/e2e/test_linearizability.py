"""Histories recorded on real processes under faults, and the checker that judges them."""

import itertools
import os
import random

import pytest

from chaos.history import ABSENT, Need, Op, first_violation, none_of, one_of
from harness import SOAK
from lan import run_in_sandbox


@pytest.mark.parametrize("truth", ["store", "origin"])
def test_histories_under_faults_are_linearizable(tmp_path, truth):
    faults = int(os.environ.get("SACACHE_FAULTS", 200 if SOAK else 14))
    operations = faults * (5000 if SOAK else 300)
    run_in_sandbox("-m", "chaos", tmp_path, truth, operations, faults,
                   os.environ.get("SACACHE_SEED", 1 + (truth == "origin")), timeout=3600)


def put(start, end, value, need=Need()):
    return Op(start, end, need, value)


def get(start, end, value):
    return Op(start, end, one_of(value), None)


@pytest.mark.parametrize("history", [
    pytest.param([put(0, 1, "a"), put(2, 3, "b"), get(4, 5, "a")], id="stale"),
    pytest.param([put(0, 1, "a"), get(2, 3, ABSENT)], id="lost"),
    pytest.param([put(0, 1, "a"), put(2, 9, "b"), get(3, 4, "b"), get(5, 6, "a")], id="backwards"),
    pytest.param([put(0, 1, "a"), put(2, 4, "b", one_of("a")), put(3, 5, "c", one_of("a"))],
                 id="two winners"),
    pytest.param([put(0, None, "a"), get(1, 2, "a"), put(3, 4, "b"), get(5, 6, "a")],
                 id="applied twice"),
    pytest.param([put(0, 1, "a"), Op(2, 3, none_of("a"), None)], id="refused wrongly"),
])
def test_the_checker_names_the_operation_that_is_wrong(history):
    assert first_violation(history) == history[-1]
    assert first_violation(history[:-1]) is None


def explains(order):
    value = ABSENT
    for place, op in enumerate(order):
        if not op.need.holds(value) or any(
                later.end is not None and later.end < op.start for later in order[place:]):
            return False
        value = op.writes or value
    return True


def some_order_explains(history):
    certain = [op for op in history if op.end is not None]
    unknown = [op for op in history if op.end is None]
    return any(explains(order) for count in range(len(unknown) + 1)
               for applied in itertools.combinations(unknown, count)
               for order in itertools.permutations(certain + list(applied)))


def test_the_checker_agrees_with_trying_every_order():
    chance, values, verdicts = random.Random(8), [ABSENT, "a", "b", "c"], []
    for _ in range(1500):
        history = []
        for _ in range(chance.randint(3, 6)):
            start, writes = chance.random(), chance.choice([*values, None, None])
            need = chance.choice([one_of, none_of])(chance.choice(values))
            end = None if writes and chance.random() < 0.4 else start + chance.random() ** 2
            history.append(Op(start, end, Need() if writes and chance.random() < 0.5 else need,
                              writes))
        verdicts.append(some_order_explains(history))
        assert (first_violation(history) is None) == verdicts[-1], history
    assert 0.25 < sum(verdicts) / len(verdicts) < 0.75
