import random

import pytest

from bridge.process.pacing import Pacer


def test_a_stall_skips_its_slots_and_the_grid_stays():
    pacer = Pacer(0.001, 100.0)
    assert pacer.claim(100.0) == (0, 0.0)
    assert pacer.claim(100.0514) == (51, pytest.approx(0.0504))
    assert pacer.deadline_s == pytest.approx(100.052)


def test_no_slot_has_two_ticks_however_the_plant_wakes():
    choose, pacer, ticks = random.Random(1), Pacer(0.001, 0.0), []
    for _ in range(5000):
        now_s = pacer.deadline_s + choose.choice([0.0, 0.0002, 0.0009, 0.05]) * choose.random()
        due_s, (tick, lateness_s) = pacer.deadline_s, pacer.claim(now_s)
        assert (
            due_s + lateness_s == pytest.approx(now_s) and -1e-9 < now_s - tick * 0.001 < 0.001001
        )
        ticks.append(tick)
    assert ticks == sorted(set(ticks))


def test_a_resumed_clock_skips_nothing():
    pacer = Pacer(0.5, 100.0)
    pacer.claim(100.0)
    pacer.resume(200.0)
    assert pacer.deadline_s == 200.0
    assert pacer.claim(200.125) == (1, 0.125) and pacer.deadline_s == 200.5
