"""A record made ready for fitting: scaled, pooled, and projected on its instruments."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from rt_core.arrays import Array
from rt_core.causes import outputs as why
from rt_core.causes.cause import Cause
from rt_core.causes.estimates import TOO_FEW
from rt_core.errors import Unsettled
from rt_core.outputs.realisation import Realisation, Reconstruction, triangular, whitener
from rt_core.outputs.record import Record, Signals
from rt_core.signals import RigInfo

LEAST_ROWS_PER_COLUMN = 3
RANK_TOLERANCE = 1e-9
LEAST_INDEPENDENCE = 1e-5


@dataclass(frozen=True)
class Data:
    """Outputs and inputs have unit RMS here, and sums of squares over rows are means."""

    rates: Array
    white: Array  # See `whitener`.
    count: float  # Of the ticks.
    output_rms: Array  # (p,)
    input_rms: Array  # (m,)
    whole: Signals  # Its instruments are orthonormal.
    probed: Signals  # The part of `whole` that the instruments explain: one row for each.
    folds: Signals  # The folds' factors, one below the other.
    level: Signals  # One row; see `Record.level`.

    @classmethod
    def of(cls, record: Record, rig: RigInfo, precision: float) -> "Data":
        """From a record with no open stretch. Raises Unsettled if it holds too little.

        The outputs are taken to have white noise of at least the share `precision` of their RMS.
        """
        count, width = record.folds.lengths.sum(), record.factors.shape[1]
        if count < LEAST_ROWS_PER_COLUMN * width or not record.folds.lengths.all():
            raise Unsettled(TOO_FEW)
        stacked = np.concatenate(record.factors) / np.sqrt(count)
        raw = record.signals(triangular(stacked))
        output_rms, input_rms = (np.linalg.norm(s[:, 0], axis=0) for s in (raw.y, raw.u))
        _require_motion(raw.y[:, 0], rig.state_names, why.STILL_OUTPUT)
        _require_motion(raw.u[:, 0], rig.input_names, why.STILL_INPUT)
        sizes = np.maximum(np.linalg.norm(raw.instruments, axis=0), 1e-300)
        _, values, directions = np.linalg.svd(raw.instruments / sizes, full_matrices=False)
        kept = values > RANK_TOLERANCE
        if not kept.any():
            raise Unsettled(why.UNPROBED)
        orthonormal = directions[kept].T / values[kept] / sizes[:, None]

        def scaled(s: Signals) -> Signals:
            return s._replace(
                y=s.y / output_rms,
                u=s.u / input_rms,
                feedback=s.feedback / input_rms,
                reference=s.reference / output_rms[: record.references],
                instruments=s.instruments @ orthonormal,
            )

        white = whitener(record.rates)
        whole = _with_noise(scaled(raw), white, precision)
        return cls(
            rates=record.rates,
            white=white,
            count=count,
            output_rms=output_rms,
            input_rms=input_rms,
            whole=whole,
            probed=Signals(*(np.tensordot(whole.instruments.T, part, 1) for part in whole)),
            folds=scaled(record.signals(stacked)),
            level=scaled(record.signals(record.level[None] / max(record.level[0], 1.0))),
        )

    def blurred(self, rms: float) -> "Data":
        """As if the outputs had this much more white noise."""
        return replace(self, whole=_with_noise(self.whole, self.white, rms))

    def with_bends(self) -> "Data":
        """With the nonlinear terms that vary as further inputs."""
        sizes = np.linalg.norm(self.whole.bends[:, 0], axis=0)
        units = np.ones_like(sizes)
        units[: len(self.output_rms)] = self.output_rms**3
        changing = sizes > LEAST_INDEPENDENCE * units
        whole, probed, folds = (
            s._replace(u=np.concatenate([s.u, s.bends[..., changing] / sizes[changing]], axis=2))
            for s in (self.whole, self.probed, self.folds)
        )
        return replace(self, whole=whole, probed=probed, folds=folds)

    def delayed(self, ticks: float) -> "Data":
        """As if each input had come that much later, for motion that is slow beside the delay."""
        angles = np.geomspace(self.rates[-1] / 3, np.pi, 200)[:, None]
        lags = self.rates / (np.expm1(1j * angles) + self.rates)
        bank = np.hstack([np.ones_like(angles), lags]) / (1 + (angles * ticks) ** 2) ** 2
        late = bank * np.exp(-1j * angles * ticks)
        known, wanted = (np.vstack([M.real, M.imag]) for M in (bank, late))
        shift = np.linalg.lstsq(known, wanted, rcond=None)[0].T
        whole, probed, folds = (
            s._replace(u=shift @ s.u) for s in (self.whole, self.probed, self.folds)
        )
        return replace(self, whole=whole, probed=probed, folds=folds)

    def reconstruct(self, plant: Realisation, signals: Signals) -> Reconstruction:
        """The state of `plant` on the rows of `whole`, `probed` or `folds`."""
        return Reconstruction(plant, self.rates, self.white, signals.y, signals.u)


def _require_motion(signals: Array, names: tuple[str, ...], still: Cause) -> None:
    sizes = np.linalg.norm(signals, axis=0)
    own = np.abs(np.diag(triangular(signals)))
    if (dependent := own <= LEAST_INDEPENDENCE * sizes).any():
        raise Unsettled(still(name=names[int(dependent.argmax())]))


def _with_noise(signals: Signals, white: Array, rms: float) -> Signals:
    """As if every output had this much more white noise. It acts as a ridge."""
    bank, p = signals.y.shape[1:]
    colour = block_diag(1.0, np.linalg.inv(white))
    noise = Signals(*(np.zeros((bank * p, *part.shape[1:])) for part in signals))
    noise.y[:] = rms * np.kron(colour.T, np.eye(p)).reshape(-1, bank, p)
    return Signals(*map(np.concatenate, zip(signals, noise, strict=True)))
