"""The three passes of a fit, for any solver: survey the points, solve, measure the residuals.

A solver is a module with one function, which `fit_with` turns into a kernel:

    solve(problem, p, triangle, c, factor) -> Solved

It fills the triangle, the coefficients c of the scaled problem and, through `solution.analyse`, the
factor. It returns the residuals, and how far its rounding may have moved the equations.
"""

from __future__ import annotations

from collections.abc import Callable

from bulkfit.solvers.kernels.entry import integers_at
from bulkfit.solvers.kernels.points import (
    Problem,
    frame_of,
    is_complete,
    new_columns,
    no_extent,
    scale,
    survey,
    survey_y,
)
from bulkfit.solvers.kernels.report import report
from bulkfit.solvers.kernels.solution import Solved, new_factor
from bulkfit.solvers.kernels.teams import (
    SORTED_TOGETHER,
    announce,
    assemble,
    deal,
    new_buffer,
    new_teams,
)
from bulkfit.solvers.kernels.triangle import new_triangle, new_vector
from bulkfit.solvers.layout import LANES, Integers, Points, Tables


def fit_with(solve: Callable[..., Solved]) -> Callable[..., None]:
    def kernel(batch: Points, p: int, chosen: Integers, count: int, tables: Tables) -> None:
        teams, buffer, columns = new_teams(), new_buffer(), new_columns()
        triangle, c, factor = new_triangle(), new_vector(), new_factor()
        has_x, extent = False, no_extent()
        for first in range(0, count, SORTED_TOGETHER):
            size = min(SORTED_TOGETHER, count - first)
            dealt = deal(batch, integers_at(chosen, first), size, teams)
            for index in range(dealt):
                members = integers_at(teams, index * LANES)
                team = assemble(batch, members, buffer, has_x)
                announce(batch, integers_at(teams, min(index + 1, dealt - 1) * LANES))
                repeats = is_complete(batch, extent)
                if repeats:
                    extent = survey_y(batch, team, extent)
                    repeats = is_complete(batch, extent)
                if not repeats:
                    extent = survey(batch, team)
                has_x = batch.shared_x != 0

                problem = Problem(batch, team, frame_of(batch, extent), columns, repeats)
                if not team.stranded:
                    scale(problem, 0, team.rows)
                solved = solve(problem, p, triangle, c, factor)
                report(problem, p, triangle, c, factor, solved, members, tables)

    return kernel
