from types import SimpleNamespace

import pytest

from bridge.process import spinning


@pytest.fixture
def clock(monkeypatch):
    """A clock on which each yield takes `away_s`."""
    clock = SimpleNamespace(now_s=1.0, away_s=1e-6)

    def give_way():
        clock.now_s += clock.away_s

    monkeypatch.setattr(spinning, "perf_counter", lambda: clock.now_s)
    monkeypatch.setattr(spinning, "os", SimpleNamespace(sched_yield=give_way))
    return clock


def spins(spinner, clock, times, wait_s=1e-3):
    return sum(spinner.spin(clock.now_s, clock.now_s + wait_s) for _ in range(times))


def test_stalls_of_the_machine_do_not_stop_the_spinning(clock):
    spinner = spinning.Spinner()
    for clock.away_s, times in [(0.5, 1), (1e-4, 200)] * 10:
        assert spins(spinner, clock, times) == times and not spinner.crowded.is_set()
    assert not spins(spinner, clock, 1, wait_s=0.1)


def test_beside_a_busy_program_it_soon_sleeps(clock):
    spinner, clock.away_s = spinning.Spinner(), 0.003
    assert spins(spinner, clock, 100) == 3 and spinner.crowded.is_set()
