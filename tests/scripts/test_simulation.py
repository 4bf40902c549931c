import pytest

from irlrig import simulate
from irlrig.offline import simulation
from scenarios import document

ENCODER = {
    "plant__measured": ["x1", "x3"],
    "plant__state_names": ["x1", "x2", "x3", "x4"],
    "expert__rate_of": {"x2": "x1", "x4": "x3"},
    "expert__rate_filter": 200.0,
    "learner__state": ["x1", "rate:x1", "x3", "rate:x3"],
    "learner__rate_filter": 200.0,
}


@pytest.mark.parametrize(
    ("source", "method", "keys"),
    [
        ("paper", "direct", {"plant__noise": 0.003, "plant__saturation": 3.0}),
        ("paper", "paper", {}),
        ("paper", "direct", {"safety": {"input_limit": 2.5, "envelope": 1.6}}),
        ("paper", "direct", {"expert__change": {"at": 0.3333, "K": [2.0, 4.0]}}),
        ("paper", "direct", {"plant__delay": 0.4}),
        ("cartpole", "direct", ENCODER),
    ],
)
def test_blocks_give_the_bits_of_single_ticks(monkeypatch, source, method, keys):
    tables = document(source, duration=1.5, learner__tolerance=1e-5, **keys)
    run_block, rows = simulation._run_block, []
    monkeypatch.setattr(
        simulation, "_run_block", lambda *both: rows.append(run_block(*both)) or rows[-1]
    )
    in_blocks = simulate(tables, method=method)
    monkeypatch.setattr(simulation, "_run_block", lambda *both: 0)
    assert in_blocks.to_dict() == simulate(tables, method=method).to_dict()
    assert sum(rows) > 100
