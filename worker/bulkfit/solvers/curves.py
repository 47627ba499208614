"""Evaluate, differentiate and serialise fits in their scaled form.

Far from x = 0, the terms of a polynomial in x cancel and lose every digit. So each fit is also kept
as a "curve": a polynomial in a centred and scaled variable t, which stays accurate. `layout` gives
the formulas.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial

from bulkfit.solvers import layout, native
from bulkfit.solvers.batch import Batch, Floats, Indices

# Below this condition number, the high words of F alone give a standard error to twelve digits, so
# its low words are not stored.
WELL_CONDITIONED = 1e3

_WORD_BYTES = 8


@dataclass(frozen=True)
class Curves:
    """The curves of many fits. A failed fit's curve has no terms, and is NaN everywhere.

    Users can reach this class as `Fits.curves`, so its public names must not change.
    """

    words: Floats  # a row of doubles for each curve
    terms: Indices  # the number of free coefficients of each curve
    # Whether a value that is lost to cancellation becomes NaN. This is off for derivatives, whose
    # roots would be mistaken for such a loss.
    is_guarded: bool = True

    def __getitem__(self, selected: Indices | slice) -> Curves:
        """Return some of the curves."""
        return replace(self, words=self.words[selected], terms=self.terms[selected])

    def at(self, x: Floats, offsets: Indices, derivative: int = 0) -> tuple[Floats, Floats]:
        """Return the values and standard errors of curve i at ``x[offsets[i]:offsets[i + 1]]``.

        With `derivative`, they are those of the derivative of that order.
        """
        values, errors = np.full((2, len(x)), np.nan)
        selected = np.flatnonzero(self.terms)
        self.derivative(derivative)._evaluate(
            selected, selected, Batch(x, x, offsets), False, values, errors
        )
        return values, errors

    def excess(self, batch: Batch, chosen: Indices, out: Floats) -> None:
        """Write curve(x) − y to `out`, for the rows of the chosen series. Series i uses curve i.

        The difference is rounded only once, so it is accurate even for a point close to its curve.
        """
        self._evaluate(chosen, chosen, batch, True, out, None)

    def each(
        self, which: Indices, x: Floats, y: Floats | None = None, errors: Floats | None = None
    ) -> Floats:
        """Return curve ``which[i]`` at ``x[i]``, minus ``y[i]`` if y is passed.

        If `errors` is passed, the standard errors are written to it.
        """
        values = np.full(len(x), np.nan)
        if errors is not None:
            errors[:] = np.nan
        # Each run of points with the same curve becomes a series of a batch.
        starts = np.flatnonzero(np.concatenate([[True], which[1:] != which[:-1]])[: len(x)])
        curves = which[starts].astype(np.int64) % max(len(self.terms), 1)  # −1 is the last curve
        selected = np.flatnonzero(self.terms[curves])
        x = np.ascontiguousarray(x)
        runs = Batch(x, x if y is None else np.ascontiguousarray(y), np.append(starts, len(x)))
        self._evaluate(selected, curves[selected], runs, y is not None, values, errors)
        return values

    def _evaluate(
        self,
        selected: Indices,
        curves: Indices,
        batch: Batch,
        subtracts_y: bool,
        out: Floats,
        errors: Floats | None,
    ) -> None:
        """Evaluate curve ``curves[i]`` at the points of series ``selected[i]``."""
        native.call(
            "evaluate",
            layout.CurvesView(self.words, self.words.shape[1], self.terms, self.is_guarded),
            layout.CurvePairs(len(selected), selected, curves),
            batch.to_view(),
            layout.EvaluationOutput(
                subtracts_y, out, errors is not None, out if errors is None else errors
            ),
        )

    def derivative(self, order: int = 1) -> Curves:
        """Return the derivatives with respect to x, which have standard errors of their own."""
        if not order:
            return self
        words = self.words.copy()
        native.call("differentiate", words, words.shape[1], self.terms, len(words), order)
        return Curves(words, self.terms, is_guarded=False)

    def coefficients(self) -> Floats:
        """Return each curve's coefficients of the powers of t, rounded to doubles.

        They leave out Y_OFFSET, and are zero past a curve's degree.
        """
        powers = np.arange(self.terms.max(initial=0) + 1)
        stored = self.words[:, layout.CURVE_HEADER :][:, : len(powers) - 1]
        q = np.where(powers < self.terms[:, None], np.pad(stored, [(0, 0), (0, 1)]), 0)
        centre, scale, anchor = self.words.T[
            [layout.CENTRE, layout.X_SCALE, layout.ANCHOR], :, None
        ]
        with np.errstate(all="ignore"):  # with an anchor, multiply by g = centre − anchor + t/scale
            return np.where(np.isnan(anchor), q, q * (centre - anchor) + np.roll(q, 1, 1) / scale)

    def polynomial(self, index: int) -> Polynomial:
        """Return one curve as a NumPy polynomial, whose domain does the centring and scaling."""
        words = self.words[index]
        centre, radius = words[layout.CENTRE], 1 / words[layout.X_SCALE]
        domain = [centre - radius, centre + radius]
        q = Polynomial(words[layout.CURVE_HEADER :][: self.terms[index]], domain)
        if not np.isnan(words[layout.ANCHOR]):
            q *= Polynomial([centre - words[layout.ANCHOR], radius], domain)
        return q + float(words[layout.Y_OFFSET])

    def _count_stored_words(self, condition: Floats) -> Indices:
        """Return the number of doubles to store of each curve, given its condition number."""
        omitted = np.where(condition < WELL_CONDITIONED, self.terms * (self.terms + 1) // 2, 0)
        lengths: Indices = layout.curve_length(self.terms) - omitted
        return lengths

    def as_packed(self, condition: Floats) -> Curves:
        """Return the curves as they would be after `pack` and `unpack`.

        This makes fits in memory give the same answers as fits from a database.
        """
        is_kept = np.arange(self.words.shape[1]) < self._count_stored_words(condition)[:, None]
        return replace(self, words=np.ascontiguousarray(np.where(is_kept, self.words, 0)))

    def pack(self, condition: Floats) -> list[bytearray | None]:
        """Return each curve as little-endian doubles for the database, or None for no fit."""
        lengths = self._count_stored_words(condition)
        flat = bytearray(self.words.astype("<f8", copy=False).data)
        starts = np.arange(len(self.words)) * self.words.strides[0]
        ends = starts + np.where(self.terms > 0, _WORD_BYTES * lengths, 0)
        bounds = zip(starts.tolist(), ends.tolist(), strict=True)
        return [flat[start:end] or None for start, end in bounds]

    @classmethod
    def unpack(cls, packed: Sequence[bytes | None], terms: Indices) -> Curves:
        """Rebuild curves from the output of `pack` and their numbers of terms."""
        size = _WORD_BYTES * layout.curve_length(int(terms.max(initial=0)))
        flat = b"".join((curve or b"").ljust(size, b"\0") for curve in packed)
        words = (
            np.frombuffer(flat, "<f8").astype(np.float64).reshape(len(packed), size // _WORD_BYTES)
        )
        return cls(words, np.where([curve is not None for curve in packed], terms, 0))
