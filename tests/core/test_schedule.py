"""The race of stages, on methods that only count their steps."""

import itertools

import numpy as np
import pytest

from sparsebox.core.monitor import Limits, Monitor
from sparsebox.core.schedule import FIRST_BUDGET, LONG_SHOT, Runner, Stride, race
from sparsebox.core.status import Status, Stop


def run(**methods):
    """Each method is its merit at step k, and its handicap. A merit below 1e-9 ends the race."""
    monitor, taken = Monitor(Limits()), dict.fromkeys(methods, 0)
    monitor.stages.between = lambda: None

    def runner(name, merit, handicap=1):
        def steps():
            for k in itertools.count():
                monitor.linearisations += 1
                taken[name] += 1
                if merit(k) < 1e-9:
                    raise Stop(Status.SUCCESS)
                yield Stride(None, np.array([merit(k)]))

        return Runner(name, steps, handicap=lambda: handicap)

    try:
        race(monitor, *(runner(name, *method) for name, method in methods.items()))
    except Stop:
        return monitor.stages.records[-1]["method"], taken
    return None, taken


def test_a_stage_that_converges_keeps_its_turn():
    assert run(fast=[lambda k: 0.5**k], other=[lambda k: 0.0]) == ("fast", {"fast": 31, "other": 0})


@pytest.mark.parametrize("rate", [1.0, 0.99, 0.94])
def test_a_stage_that_creeps_gives_way(rate):
    winner, taken = run(creeping=[lambda k: rate**k], quick=[lambda k: 0.1**k])
    assert winner == "quick" and taken["creeping"] <= 16 * FIRST_BUDGET


def test_a_paused_stage_goes_on_where_it_was():
    winner, taken = run(late=[lambda k: 1.0 * (k < 40)], stuck=[lambda k: 1.0])
    assert winner == "late" and taken["late"] == 41 and taken["stuck"] <= 41


def test_a_long_shot_waits_for_its_round():
    winner, taken = run(late=[lambda k: 1.0 * (k < 12)], unlikely=[lambda k: 0.0, LONG_SHOT])
    assert winner == "late" and not taken["unlikely"]


def test_a_hopeless_race_ends():
    winner, taken = run(one=[lambda k: 1.0], two=[lambda k: 2.0 + (-1) ** k, LONG_SHOT])
    assert winner is None and sum(taken.values()) < 100
