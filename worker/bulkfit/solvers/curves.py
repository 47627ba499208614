"""Evaluate fits from their scaled form, which stays accurate where power coefficients cancel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial

from bulkfit.solvers import layout, native
from bulkfit.solvers.batch import Batch, Floats, Indices

# Below this condition number, the high words of F alone give a standard error to twelve digits.
WELL_CONDITIONED = 1e3


@dataclass(frozen=True)
class Curves:
    """One curve a row, as `layout` describes it. One with no terms is NaN everywhere."""

    words: Floats
    terms: Indices
    # Is a value NaN where its terms cancel hopelessly? A derivative's root would look like that.
    is_guarded: bool = True

    def __getitem__(self, chosen: Indices | slice) -> Curves:
        return replace(self, words=self.words[chosen], terms=self.terms[chosen])

    def at(self, x: Floats, offsets: Indices, derivative: int = 0) -> tuple[Floats, Floats]:
        """The value and standard error of curve i at ``x[offsets[i]:offsets[i + 1]]``."""
        values, errors = np.full((2, len(x)), np.nan)
        chosen = np.flatnonzero(self.terms)
        self.derivative(derivative)._evaluate(
            chosen, chosen, Batch(x, x, offsets), False, values, errors
        )
        return values, errors

    def excess(self, batch: Batch, chosen: Indices, out: Floats) -> None:
        """Write curve − y, rounded once, for the points of the chosen series."""
        self._evaluate(chosen, chosen, batch, True, out, None)

    def each(
        self, which: Indices, x: Floats, y: Floats | None = None, errors: Floats | None = None
    ) -> Floats:
        """Curve ``which[i]`` at ``x[i]``, less any ``y[i]``. `errors` gets standard errors."""
        values = np.full(len(x), np.nan)
        if errors is not None:
            errors[:] = np.nan
        starts = np.flatnonzero(np.concatenate([[True], which[1:] != which[:-1]])[: len(x)])
        curves = which[starts].astype(np.int64) % max(len(self.terms), 1)
        chosen = np.flatnonzero(self.terms[curves])
        columns = (np.ascontiguousarray(it) for it in (x, x if y is None else y))
        runs = Batch(next(columns), next(columns), np.append(starts, len(x)))
        self._evaluate(chosen, curves[chosen], runs, y is not None, values, errors)
        return values

    def _evaluate(
        self,
        chosen: Indices,
        curves: Indices,
        batch: Batch,
        has_y: bool,
        out: Floats,
        errors: Floats | None,
    ) -> None:
        native.call(
            "evaluate",
            layout.Stored(self.words, self.words.shape[1], self.terms, self.is_guarded),
            layout.Pairing(len(chosen), chosen, curves),
            batch.for_kernel(),
            layout.Values(has_y, out, errors is not None, out if errors is None else errors),
        )

    def derivative(self, order: int = 1) -> Curves:
        """With respect to x. Their standard errors are those of the derivative."""
        if not order:
            return self
        words = self.words.copy()
        native.call("differentiate", words, words.shape[1], self.terms, len(words), order)
        return Curves(words, self.terms, is_guarded=False)

    def coefficients(self) -> Floats:
        """Of the powers of t, rounded to doubles, less the offset. Past a curve's degree, zero."""
        powers = np.arange(self.terms.max(initial=0) + 1)
        stored = self.words[:, layout.CURVE_HEADER :][:, : len(powers) - 1]
        q = np.where(powers < self.terms[:, None], np.pad(stored, [(0, 0), (0, 1)]), 0)
        centre, scale, anchor = self.words.T[
            [layout.CENTRE, layout.X_SCALE, layout.ANCHOR], :, None
        ]
        with np.errstate(all="ignore"):
            return np.where(np.isnan(anchor), q, q * (centre - anchor) + np.roll(q, 1, 1) / scale)

    def polynomial(self, index: int) -> Polynomial:
        words = self.words[index]
        centre, radius = words[layout.CENTRE], 1 / words[layout.X_SCALE]
        domain = [centre - radius, centre + radius]
        q = Polynomial(words[layout.CURVE_HEADER :][: self.terms[index]], domain)
        if not np.isnan(words[layout.ANCHOR]):
            q *= Polynomial([centre - words[layout.ANCHOR], radius], domain)
        return q + float(words[layout.Y_OFFSET])

    def _lengths(self, condition: Floats) -> Indices:
        """Of each curve, without the low words of F where they are idle."""
        idle = np.where(condition < WELL_CONDITIONED, self.terms * (self.terms + 1) // 2, 0)
        lengths: Indices = layout.curve_length(self.terms) - idle
        return lengths

    def as_packed(self, condition: Floats) -> Curves:
        """What unpacking them would give, so that fits answer alike wherever they are kept."""
        is_kept = np.arange(self.words.shape[1]) < self._lengths(condition)[:, None]
        return replace(self, words=np.ascontiguousarray(np.where(is_kept, self.words, 0)))

    def pack(self, condition: Floats) -> list[bytearray | None]:
        """Each curve as little-endian doubles."""
        lengths = self._lengths(condition)
        flat = bytearray(self.words.astype("<f8", copy=False).data)
        starts = np.arange(len(self.words)) * self.words.strides[0]
        ends = starts + np.where(self.terms > 0, 8 * lengths, 0)
        return [flat[a:b] or None for a, b in zip(starts.tolist(), ends.tolist(), strict=True)]

    @classmethod
    def unpack(cls, packed: Sequence[bytes | None], terms: Indices) -> Curves:
        size = 8 * layout.curve_length(int(terms.max(initial=0)))
        flat = b"".join((curve or b"").ljust(size, b"\0") for curve in packed)
        words = np.frombuffer(flat, "<f8").astype(np.float64).reshape(len(packed), size // 8)
        return cls(words, np.where([curve is not None for curve in packed], terms, 0))
