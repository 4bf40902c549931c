"""What the watch needs to know of the learner's plant, worked out beside the learner."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from rt_core.arrays import Array
from rt_core.game import discretise
from rt_core.law import Plant
from rt_core.sensing.names import MEASURED
from rt_core.settings import Settings

# Sizes are in units of each signal's RMS while irlrig learned.
# The observer forgets at this rate, or a slower one at which the input's effect stands clear of the
# noise that learning can bear. A fault must last for `PATIENCE` of its time constants.
RATE_PER_S, MOST_PER_TICK, CLEAR_EFFECT, PATIENCE = 10.0, 0.15, 0.05, 3.0
LEAST_EFFECT = 0.001  # An input with much less than this is not judged.
# The jump that a hard knock may give a speed, plus what the input at its limit undoes in so long.
# Disbelieving such a knock for three ticks can drop a pendulum that the law would have caught.
KNOCK, KNOCK_S = 20.0, 0.25
FAR = 100.0  # Stands for the input's limit where none is stated.
KINEMATIC_SLACK = 0.15  # A position's rate is another signal, if the model says so to this share.
DISTURBED = 0.02  # Of a disturbance's largest effect: any less on a signal is the model's error.
LEAST_TRAVEL = 0.1  # Of a position, before it is compared with its rate.


class WatchModel(NamedTuple):
    """Fields of the servo's record. With y and u as distances from their rests, the observer is

    error = y - shows x
    x    <- moves x + pushes u + corrects error
    """

    order: int
    moves: Array  # (order, order)
    pushes: Array  # (order, m)
    shows: Array  # (n, order) with a row of zeros for a signal that is not in the model
    corrects: Array  # (order, n)
    placed: Array  # (order, n): x at rest at y
    rest_y: Array  # (n,)
    rest_u: Array  # (m,)
    spread: Array  # (n,) the RMS
    reach: Array  # (n,) how far from its prediction a signal can get in a tick
    force: Array  # (m, n) from a steady error to the input that would explain it
    borne: Array  # (n,) the steady error that a force within the input's range can leave
    falls: Array  # (order,) no input brings the plant back from an x with |falls x| > 1
    least_pull: Array  # (m,) an input nearer its rest than this shows nothing
    far: Array  # (m,) an input this far from its rest counts as at its limit
    rate_at: Array  # (n,) the signal that is a position's rate, or -1
    least_travel: Array  # (n,)
    unsure_travel: Array  # (n,) what the other signals may add to that, for each RMS of theirs
    patience_ticks: float


def design(plant: Plant, settings: Settings) -> WatchModel | None:
    """None if the watch is off, or the signals that the rig measures do not show the plant."""
    sensing, limit = settings.sensing, settings.safety.input_limit
    period_s, p = sensing.measured.period_s, len(plant.C)
    pick = np.zeros((sensing.measured.n, p))
    for at, (kind, source, _) in enumerate(sensing.seen):
        pick[source, at] = kind == MEASURED and plant.C[at].any()
    spread, spread_u = pick @ plant.rms[:p], plant.rms[p:]
    if not (settings.safety.watch and spread.any() and spread_u.all()):
        return None
    weight = 1 / np.where(spread, spread, np.inf)
    F, G = discretise(plant.A, plant.B, period_s)
    shows = pick @ plant.C
    try:
        L, effect, rate = _observer(F, G * spread_u, weight[:, None] * shows, period_s)
    except (np.linalg.LinAlgError, ValueError):
        return None
    rates, unsure = _rates(plant)
    patience_s, rate_at = PATIENCE / rate, np.full(len(pick), -1)
    for at, source in zip(*np.nonzero(pick.T), strict=True):
        if rates[at] >= 0 and pick[:, rates[at]].any():
            rate_at[source] = pick[:, rates[at]].argmax()
    knock = np.linalg.pinv(plant.C / plant.rms[:p, None]) * KNOCK * (rates < 0)
    whole_range = 2 * np.minimum(limit, FAR * spread_u)
    reach = spread + np.abs(shows @ F @ knock).sum(axis=1) + np.abs(shows @ G) @ whole_range
    reach += KNOCK_S * np.abs(shows @ plant.B) @ np.where(np.isfinite(limit), limit, 0.0)
    sizes = np.maximum(np.linalg.norm(effect, axis=0), LEAST_EFFECT)
    return WatchModel(
        order=len(F),
        moves=F,
        pushes=G,
        shows=shows,
        corrects=L * weight,
        placed=np.linalg.pinv(weight[:, None] * shows) * weight,
        rest_y=pick @ plant.rest[:p],
        rest_u=plant.rest[p:],
        spread=spread,
        reach=np.where(spread, reach, np.inf),
        force=spread_u[:, None] * np.linalg.pinv(effect / sizes, 0.1) / sizes[:, None] * weight,
        borne=spread * (np.abs(effect) @ (whole_range / 2 / spread_u)),
        falls=_falls(plant, whole_range),
        least_pull=spread_u / 3,
        far=np.where(np.isfinite(limit), np.inf, FAR * spread_u),
        rate_at=rate_at,
        least_travel=np.maximum(LEAST_TRAVEL * spread, spread[rate_at] * patience_s / 2),
        unsure_travel=pick @ unsure * patience_s,
        patience_ticks=(patience_s + plant.delay_s) / period_s,
    )


def _observer(F: Array, G: Array, C: Array, period_s: float) -> tuple[Array, Array, float]:
    """Its gain, its steady error under an input that it is not told of, and its rate in 1/s."""
    for rate in min(RATE_PER_S, MOST_PER_TICK / period_s) / 2 ** np.arange(0, 12, 0.5):
        # A Kalman filter for F / radius leaves its poles within that radius.
        radius, noise = math.exp(-rate * period_s), np.eye(len(C))
        P = solve_discrete_are(
            F.T / radius, C.T, (0.01 * rate * period_s) ** 2 * np.eye(len(F)), noise
        )
        L = F @ P @ C.T @ np.linalg.inv(noise + C @ P @ C.T)
        effect = C @ np.linalg.solve(np.eye(len(F)) - F + L @ C, G)
        if np.linalg.norm(effect, 2) > CLEAR_EFFECT:
            return L, effect, float(rate)
    raise ValueError("the input has no effect")


def _falls(plant: Plant, pull: Array) -> Array:
    """The fastest unstable real mode, over the most of it that inputs of size `pull` can hold."""
    poles, modes = np.linalg.eig(plant.A.T)
    rates = np.where(poles.imag, 0.0, poles.real)
    mode = modes[:, rates.argmax()].real
    held = np.abs(mode @ plant.B) @ pull
    return np.asarray(mode * max(rates.max(), 0.0) / (held or np.inf))


def _rates(plant: Plant) -> tuple[np.ndarray, Array]:
    """For each of the plant's signals, the one that is its rate, or -1; and the rest of its slope.

    No force and no measured disturbance enters a signal that has such a rate.
    """
    p = len(plant.C)
    rms, inverse = plant.rms[:p], np.linalg.pinv(plant.C / plant.rms[:p, None])
    slopes = np.hstack([plant.C @ plant.A @ inverse, plant.C @ plant.B * plant.rms[p:]])
    rate = np.abs(slopes[:, :p]).argmax(axis=1)
    kinematic = rate != np.arange(p)
    if plant.D is not None:
        sizes = np.linalg.norm(slopes, axis=1, keepdims=True)
        pushed = np.abs(plant.D) / np.where(sizes, sizes, np.inf)
        kinematic &= (pushed <= DISTURBED * pushed.max(axis=0)).all(axis=1)
    slopes[np.arange(p), rate] -= rms[rate]
    rest = np.linalg.norm(slopes, axis=1)
    return np.where(kinematic & (rest < KINEMATIC_SLACK * rms[rate]), rate, -1), rest
