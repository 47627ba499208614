"""Evaluate fits from their scaled form, which stays accurate where power coefficients cancel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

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

    def __getitem__(self, chosen: Indices | slice) -> Curves:
        return Curves(self.words[chosen], self.terms[chosen])

    def at(self, x: Floats, offsets: Indices) -> tuple[Floats, Floats]:
        """The value and standard error of curve i at ``x[offsets[i]:offsets[i + 1]]``."""
        values, errors = np.full((2, len(x)), np.nan)
        self._evaluate(np.flatnonzero(self.terms), Batch(x, x, offsets), False, values, errors)
        return values, errors

    def excess(self, batch: Batch, chosen: Indices, out: Floats) -> None:
        """Write curve − y, rounded once, for the points of the chosen series."""
        self._evaluate(chosen, batch, True, out, None)

    def _evaluate(
        self, chosen: Indices, batch: Batch, has_y: bool, out: Floats, errors: Floats | None
    ) -> None:
        native.call(
            "evaluate",
            self.words,
            self.words.shape[1],
            self.terms,
            chosen,
            len(chosen),
            batch.offsets,
            batch.x,
            batch.shared_x,
            batch.y,
            has_y,
            out,
            out if errors is None else errors,
            errors is not None,
        )

    def polynomial(self, index: int) -> Polynomial:
        words = self.words[index]
        centre, radius = words[layout.CENTRE], 1 / words[layout.X_SCALE]
        domain = [centre - radius, centre + radius]
        q = Polynomial(words[layout.CURVE_HEADER :][: self.terms[index]], domain)
        if not np.isnan(words[layout.ANCHOR]):
            q *= Polynomial([centre - words[layout.ANCHOR], radius], domain)
        return q + float(words[layout.Y_OFFSET])

    def pack(self, condition: Floats) -> list[bytearray | None]:
        """Each curve as little-endian doubles, without the low words of F where they are idle."""
        lengths = layout.curve_length(self.terms)
        lengths -= np.where(condition < WELL_CONDITIONED, self.terms * (self.terms + 1) // 2, 0)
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
