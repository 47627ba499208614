"""The three passes of a fit, for any solver: survey the points, factorise, measure the residuals.

A solver is a module with two functions, which `fit_with` turns into a kernel:

- ``factorise(batch, team, frame, p, triangle)`` fills the triangle and returns its roundoff ε.
- ``perturbation(K, Z, ‖r‖)`` returns P, as `kernels.solution` defines it, and the factor by which
  the factorisation itself amplifies ε.
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf

from bulkfit.solvers.kernels.entry import integers_at
from bulkfit.solvers.kernels.lanes import Lanes, sqrt, where
from bulkfit.solvers.kernels.points import assemble, new_buffer, survey
from bulkfit.solvers.kernels.solution import (
    Output,
    Residuals,
    measure,
    new_sizes,
    size_of,
    write_coefficients,
    write_curve,
    write_diagnostics,
    write_factor,
)
from bulkfit.solvers.kernels.triangle import back_substitute, cell, new_triangle, new_vector
from bulkfit.solvers.layout import LANES, Integers, Points, Tables

# A first-order bound holds only while the factorisation is nearly right. Past this relative error,
# as on every rank-deficient series, the solve has broken down.
FIRST_ORDER_LIMIT = 1e-2


def fit_with(
    factorise: Callable[..., Lanes], perturbation: Callable[..., tuple[Lanes, Lanes]]
) -> Callable[..., None]:
    def kernel(batch: Points, p: int, teams: Integers, team_count: int, tables: Tables) -> None:
        buffer, triangle, c, variances = new_buffer(), new_triangle(), new_vector(), new_sizes()
        for index in range(team_count):
            members = integers_at(teams, index * LANES)
            out = Output(members, tables)
            team = assemble(batch, members, buffer)
            frame = survey(batch, team)
            roundoff = factorise(batch, team, frame, p, triangle)
            for k in range(p):
                c[k] = triangle[cell(p, k, p)]
            back_substitute(triangle, p, p, c)
            residuals = measure(batch, team, frame, p, c)

            sensitivity = write_factor(batch, frame, p, triangle, out, variances)
            size = size_of(frame, p, triangle, c, residuals)
            moved, amplified = perturbation(sensitivity, size, sqrt(residuals.squares))
            moved = where(roundoff * amplified < FIRST_ORDER_LIMIT, roundoff * moved, inf)

            # Residuals that rounding alone can explain are those of an exact fit.
            exact_fit = (sqrt(residuals.squares) <= moved) | (frame.n <= p)
            residuals = Residuals(
                where(exact_fit, 0.0, residuals.squares),
                where(exact_fit, 0.0, residuals.greatest),
                residuals.weight,
            )
            write_diagnostics(batch, frame, p, triangle, residuals, out)
            noise = write_curve(batch, frame, p, c, residuals, out)
            write_coefficients(batch, frame, p, c, variances, noise, moved, out)

    return kernel
