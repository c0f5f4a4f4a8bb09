"""Weighted, regularised least squares over a stream, with a memory that adapts to drift.

The normal equations R·w = b are kept in residual form: a stretch adds G to R and G·w + Xᴴ·W·e to
b, for its a-priori error e. Only the gradient Xᴴ·W·e carries the noise, so it is taken over every
sample, while the costly Gram matrix G = Xᴴ·W·X may come from a few of them.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from dsp.arrays import Flags, Real, Samples, power
from dsp.receive.cancel.model import Bases, Model

Vector = NDArray[np.complex128]

CELL_SAMPLES = 64  # that share one weight
MAX_MEMORY_SAMPLES = 1 << 21
_QUIET_QUANTILE = 0.2
_OUTLIER = 4.0  # a cell with this many times the quiet cells' error is weighted by its own
_MAX_DEPTH = 1e-10  # of the error under the received power; single precision goes little further
_MIN_NOISE_POWER = 1e-24  # keeps sums of precisions finite
_GRAM_ROWS_PER_TERM = 5
_MAX_NOVELTIES = 6  # cells of a stretch
_NOVELTY = 30.0


class Stretch(NamedTuple):
    """Received samples, as the present weights see them."""

    bases: Bases
    error: Samples
    precisions: NDArray[np.float32]  # of each sample: one over its noise power, or 0 to skip it
    gradient: Vector
    information: float  # the sum of the precisions
    used: int  # the samples not skipped

    @property
    def noise_power(self) -> float:
        """The harmonic mean of the error's power, in which bursts count for little."""
        return self.used / self.information


class Fit:
    """The weights of one model for one receiving antenna. The last of them is DC."""

    def __init__(self, model: Model, received_power: float) -> None:
        self.model = model
        self.weights: Vector = np.zeros(model.size + 1, np.complex128)
        self.taps: Samples = np.zeros(model.size, np.complex64)
        self.received_power = received_power
        self._floor = max(received_power * _MAX_DEPTH, _MIN_NOISE_POWER)
        self._prior = 1 / (received_power * np.append(model.prior_shares, 1e3))
        self._rng = np.random.default_rng(0)
        self.forget()

    def forget(self) -> None:
        """Drop the evidence. The weights stay, as the point from which errors are measured."""
        size = self.weights.size
        self._normal = np.zeros((size, size), np.complex128, order="F")  # its upper triangle
        self._target = np.zeros(size, np.complex128)
        self._information = 0.0
        self._factor: Vector | None = None  # Cholesky's, of the normal matrix with the prior
        self._metric: Vector | None = None
        self._last_step = np.zeros(size, np.complex128)
        self._last_progress = 0.0
        self.drift = 0.0  # the variance that the weights gain from one learnt sample to the next
        self.memory_samples = 0.0
        self._clear_pending()

    def _clear_pending(self) -> None:
        self._rows: list[Vector] = []
        self._gradient = np.zeros(self.weights.size, np.complex128)
        self._pending_information = 0.0
        self.pending_samples = 0

    def examine(self, bases: Bases, received: Samples) -> Stretch:
        """Received samples of zero are skipped."""
        usable = received != 0
        predicted = bases.combine(self.taps)[:, : received.size]
        error = received - np.complex64(self.weights[-1])
        error.real -= predicted[0]
        error.imag -= predicted[1]
        error *= usable
        precisions = self._precisions(power(error), usable, bases.is_sending(CELL_SAMPLES))
        weighted = error * precisions
        gradient = np.empty(self.weights.size, np.complex128)
        gradient[:-1] = bases.correlate(weighted)
        gradient[-1] = weighted.sum()
        count = int(np.count_nonzero(usable))
        return Stretch(bases, error, precisions, gradient, float(precisions.sum()), count)

    def _precisions(self, errors: Real, usable: Flags, sending: Flags) -> NDArray[np.float32]:
        """Quiet cells count alike. Those under a peer or a burst count by their own error."""
        starts = np.arange(0, errors.size, CELL_SAMPLES)
        counts = np.add.reduceat(usable.astype(np.float32), starts)
        cells = np.add.reduceat(errors, starts) / np.maximum(counts, 1)
        # Silence is quieter than any cell with leakage, and must not set the standard for those.
        counts[~sending] *= np.float32(1e-3)
        filled = np.sort(cells[2 * counts >= counts.max()])
        quiet = max(1.2 * float(filled[int(_QUIET_QUANTILE * filled.size)]), self._floor)
        noise = np.where(cells > _OUTLIER * quiet, cells, np.float32(quiet))
        return np.asarray(np.repeat(1 / noise, CELL_SAMPLES)[: errors.size] * usable, np.float32)

    def surprise(self, stretch: Stretch) -> float:
        """Rao's score statistic for the linear terms: about their number while they are right.

        Any change of the path shows in those, and a rare peak sways them least.
        """
        if self._metric is None or not stretch.information:
            return 0.0
        whitened = blas.ztrsv(self._metric, stretch.gradient[: len(self._metric)], trans=2)
        return float(np.vdot(whitened, whitened).real) / stretch.information

    def discount(self, information: float) -> None:
        """Let all the evidence so far count for no more than this sum of precisions."""
        kept = min(information / self._information, 1.0)
        self._normal *= kept
        self._target *= kept
        self._information *= kept
        self.memory_samples *= kept
        self._clear_pending()

    def add(self, stretch: Stretch, batch_samples: int) -> None:
        """Take in a stretch, one of those that make `batch_samples` before the next solution."""
        if not stretch.used:
            return
        share = _GRAM_ROWS_PER_TERM * self.weights.size / batch_samples
        if share > 0.5 or not self._information:
            samples = np.flatnonzero(stretch.precisions)
            scales = np.sqrt(stretch.precisions[samples, None])
        else:
            # Systematic importance sampling, jittered to miss any period. A few high peaks make up
            # most of the high orders' sums, and must not be left to chance.
            emphasis = stretch.bases.emphasis()
            count = math.ceil(share * stretch.used)
            totals = np.cumsum(stretch.precisions * emphasis, dtype=float)
            marks = (np.arange(count) + self._rng.random(count)) * (totals[-1] / count)
            samples = np.minimum(np.searchsorted(totals, marks), totals.size - 1)
            scales = np.sqrt(totals[-1] / count / emphasis[samples, None])
        rows = stretch.bases.regressors(samples)
        rows *= scales
        self._add_novelties(stretch)
        self._rows.append(rows)
        self._gradient += stretch.gradient
        self._pending_information += stretch.information
        self.pending_samples += stretch.used

    def _add_novelties(self, stretch: Stretch) -> None:
        """Give weight back to outliers that are the fit's own doing.

        A high peak, or a symbol's edge in an oversampled signal, goes where the fit has had no
        evidence. Its error is then within what its leverage xᴴ·R⁻¹·x predicts; a burst's is not.
        """
        best = float(stretch.precisions.max())
        whole = stretch.error.size // CELL_SAMPLES * CELL_SAMPLES
        precisions = stretch.precisions[:whole].reshape(-1, CELL_SAMPLES).max(axis=1)
        outliers = np.flatnonzero((precisions > 0) & (precisions < best))
        if self._factor is None or not outliers.size:
            return
        cells = outliers[np.argsort(precisions[outliers])[:_MAX_NOVELTIES]]
        samples = cells[:, None] * CELL_SAMPLES + np.arange(CELL_SAMPLES)
        errors = power(stretch.error[samples])
        peaks = stretch.bases.regressors(cells * CELL_SAMPLES + errors.argmax(axis=1))
        leverages = power(blas.ztrsm(1.0, self._factor, peaks, side=1)).sum(axis=1)
        samples = samples[errors.max(axis=1) < _NOVELTY * leverages].ravel()
        if samples.size:
            scales = np.sqrt(np.minimum(_NOVELTY * stretch.precisions[samples], best))
            rows = stretch.bases.regressors(samples) * scales[:, None]
            self._rows.append(rows)
            self._gradient += (stretch.error[samples] * scales) @ rows.conj()

    def solve(self) -> None:
        """Move the weights to the best for all that was added."""
        if not self._rows:
            return
        gram = blas.zherk(1.0, np.concatenate(self._rows).T).conj()
        kept = self._kept_share()
        self._normal *= kept
        self._normal += gram
        self._target *= kept
        self._target += blas.zhemv(1.0, gram, self.weights) + self._gradient
        self._information = kept * self._information + self._pending_information
        self.memory_samples = kept * self.memory_samples + self.pending_samples

        factor = _cholesky(self._normal, self._prior + 1e-9 * self._information)
        self._factor = factor
        weights = lapack.zpotrs(factor, self._target)[0]
        self._adapt_drift(weights - self.weights)
        self.weights = weights
        self.taps = weights[:-1].astype(np.complex64)
        linear = slice(self.model.linear_size)
        self._metric = _cholesky(self._normal[linear, linear] / self._information, 1e-3)
        self._clear_pending()

    def _kept_share(self) -> float:
        """A Kalman filter's forgetting for a random walk: clean evidence outlasts a noisy spell."""
        if not self._information:
            return 0.0
        scale = self._information * self.pending_samples
        least = max(
            0.03 * min(self._pending_information / self._information, 1),
            self.pending_samples / MAX_MEMORY_SAMPLES,
        )
        loss = min(max(self.drift * scale, least), 1.0)
        self.drift = loss / scale
        return 1 / (1 + loss)

    def _adapt_drift(self, step: Vector) -> None:
        """Kesten's rule: steps that keep their direction lag behind, and steps that turn jitter."""
        # The common gain and DC are the tracker's to follow.
        along = blas.zhemv(1.0, self._normal, self.weights)
        step = step - self.weights * np.vdot(along, step) / (np.vdot(along, self.weights) or 1)
        step[-1] = 0
        progress = abs(np.vdot(step, self._gradient)) / self._pending_information
        progress *= self._information / self._pending_information
        size = float(np.vdot(step, blas.zhemv(1.0, self._normal, step)).real) / self._information
        if progress * self._last_progress > 0:
            agreement = np.vdot(self._last_step, self._gradient).real / self._pending_information
            cosine = agreement / math.sqrt(progress * self._last_progress)
            self.drift *= math.exp(4 * (min(max(cosine, -1), 1) - 0.04))
        self._last_step = step
        self._last_progress = size


def _cholesky(normal: Vector, ridge: Real | float) -> Vector:
    matrix = normal.copy(order="F")
    diagonal = np.einsum("ii->i", matrix)
    diagonal += ridge + 1e-12 * diagonal.real.max()
    factor: Vector = lapack.zpotrf(matrix, overwrite_a=True)[0]
    return factor
