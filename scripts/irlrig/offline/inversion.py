"""Find the cost behind a gain on a given model, with no log."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from irlrig.scenario.design_model import system_table
from rt_core.analysis.driver import Finding
from rt_core.analysis.results import Totals, build_result
from rt_core.causes.verdicts import SINGULAR_DESIGN
from rt_core.cost.question import Question
from rt_core.errors import InputError, Unstable
from rt_core.evidence.estimates import Estimates
from rt_core.python_values import Order, native
from rt_core.result import Result
from rt_core.settings import COST_KEYS, Settings
from rt_core.signals import MAX_INPUTS, MAX_PERIOD_S, MAX_STATES, MIN_PERIOD_S, RigInfo
from rt_core.systems.design import MODEL_KEYS
from rt_core.tables import Table, arguments
from rt_core.verdict.fit import Evidence
from rt_core.verdict.optimality import judge
from rt_core.verdict.verdict import Verdict


def invert(
    A: Any,
    B: ArrayLike | None = None,
    K: ArrayLike | None = None,
    *,
    D: ArrayLike | None = None,
    dt: float | None = None,
    period: float | None = None,
    state_names: Sequence[str] | None = None,
    input_names: Sequence[str] | None = None,
    **learner: Any,
) -> Result:
    """The cost for which `u = -Kx` is optimal on `x' = Ax + Bu + Dd`, or why there is none.

    `invert(system, K)` takes A, B and dt from a python-control or SciPy system. With `dt`, the
    matrices are discrete at that step, and so is the cost. With `period`, they are continuous, and
    `cost="discrete"` holds the inputs for that long. The other keywords are `[learner]`'s:
    structure, R, gamma, Q0, tolerance, cost, discount, discount_rate and weighted.
    Raises InputError.
    """
    model = {"A": A, "B": B}
    state_names, input_names = native(state_names), native(input_names)
    if _is_system(A):
        if B is not None and K is not None:
            raise InputError("a system has its own B; call invert(system, K)")
        model, K = system_table(A), B if K is None else K
        if dt is not None and (dt or None) != model.get("dt"):
            raise InputError("a system has its own dt; to sample a continuous one, give `period`")
        state_names = state_names or getattr(A, "state_labels", None)
        input_names = input_names or getattr(A, "input_labels", None)
    order = Order(state_names, input_names)
    model = _present(order(**model | {"D": D, "dt": model.get("dt", dt)}))
    rig = _present({"period": period, "state_names": state_names, "input_names": input_names})
    return invert_tables(
        model, arguments(**order(K=K)), _present(order(**learner)), arguments(**rig)
    )


def invert_tables(
    model: Mapping[str, Any], expert: Table, learner: Mapping[str, Any], top: Table
) -> Result:
    """`invert` for a `[model]` of numbers. `expert` has K, and `top` any period and names."""
    Table("learner", learner, COST_KEYS)
    matrices = Table("model", model, MODEL_KEYS)
    n = len(matrices.matrix("A"))
    matrices.matrix("A", n, n)
    m = matrices.matrix("B", n).shape[1]
    if n > MAX_STATES or m > MAX_INPUTS:
        raise InputError(
            f"the model has {n} states and {m} inputs; irlrig takes {MAX_STATES} and {MAX_INPUTS}"
        )
    K = expert.matrix("K", m, n)
    if not K.any():
        raise expert.error("K", "is zero, which says nothing of a cost; give the expert's gain")
    names = top.labels("state_names", n), top.labels("input_names", m)
    given = "period" in top
    period_s = top.number("period", low=MIN_PERIOD_S, high=MAX_PERIOD_S) if given else None
    rig = RigInfo(n, m, 0, period_s or 1.0, state_names=names[0], input_names=names[1])
    settings = Settings.read({"model": model, "learner": learner}, rig)
    assert settings.design is not None
    period_s = settings.design.dt or period_s
    if period_s is None and settings.discrete:
        raise InputError(
            "a discrete cost needs its step; give dt if the matrices are discrete, or period if "
            "they are continuous"
        )
    question = replace(Question.of(settings), period_s=period_s)
    evidence = Evidence(settings.design, K)
    try:
        verdict = judge(question, evidence)
    except Unstable as error:
        raise InputError(str(error)) from None
    except np.linalg.LinAlgError:
        verdict = Verdict("undetermined", SINGULAR_DESIGN)
    finding = Finding(Estimates(settings, evidence=evidence), verdict)
    return build_result("invert", question, finding, Totals(0, 0.0, {}, []))


def _is_system(value: Any) -> bool:
    """Whether the first argument stands for the whole model, and not for the matrix A."""
    return not (
        isinstance(value, list | tuple) or np.isscalar(value) or hasattr(value, "__array__")
    )


def _present(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}
