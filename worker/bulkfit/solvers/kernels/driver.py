"""The loop that turns a solver into a fitting kernel.

A lane group is eight short series, one in each SIMD lane, or one long series "striped" across the
lanes. For each lane group, the loop finds the extent of the points, scales them, calls the solver,
and writes the fits. So a solver is a module with just these two names, as `givens` shows:

    @routine
    def solve(problem, p, triangle, c, factor) -> SolverResult: ...

    kernel = make_kernel(solve)

`solve` fits p coefficients to a `scaling.Problem`. It must:

    1. Fill `triangle` with D, U and θ, which the module of that name defines.
    2. Fill c, with `solve_triangle`.
    3. Fill `factor`, with `compute_factor`.
    4. Return the result of `measure_residuals`, and a bound on how far its own rounding has
       perturbed the equations. `digits` is computed from that bound.

Those functions are in `error_analysis`. For a striped group, `solve` must merge the lanes, so that
each holds the solution of the whole series. If `problem.reuses_x`, it may reuse the last D and U.
"""

from __future__ import annotations

from collections.abc import Callable

from bulkfit.solvers.kernels.error_analysis import SolverResult, new_factor
from bulkfit.solvers.kernels.extent import (
    empty_extent,
    find_extent,
    find_y_extent,
    has_all_shared_x,
)
from bulkfit.solvers.kernels.fit_output import write_fits
from bulkfit.solvers.kernels.lane_groups import (
    SORT_BLOCK,
    assign_groups,
    load_group,
    new_buffer,
    new_groups,
    prefetch_group,
)
from bulkfit.solvers.kernels.memory import integers_at
from bulkfit.solvers.kernels.scaling import Problem, choose_scaling, new_columns, scale_rows
from bulkfit.solvers.kernels.triangle import new_triangle, new_vector
from bulkfit.solvers.layout import LANES, BatchView, Integers, SolutionTables


def make_kernel(solve: Callable[..., SolverResult]) -> Callable[..., None]:
    """Return a kernel that fits series with this solver."""

    def kernel(
        batch: BatchView, p: int, selected: Integers, count: int, tables: SolutionTables
    ) -> None:
        """Fit p coefficients to `count` selected series, and write the fits to the tables."""
        groups, buffer, columns = new_groups(), new_buffer(), new_columns()
        triangle, c, factor = new_triangle(), new_vector(), new_factor()
        is_x_loaded, extent = False, empty_extent()
        for first in range(0, count, SORT_BLOCK):
            size = min(SORT_BLOCK, count - first)
            group_count = assign_groups(batch, integers_at(selected, first), size, groups)
            for index in range(group_count):
                members = integers_at(groups, index * LANES)
                group = load_group(batch, members, buffer, is_x_loaded)
                prefetch_group(batch, integers_at(groups, min(index + 1, group_count - 1) * LANES))
                # Work on x is reused if the previous group and this one both have all of it.
                reuses_x = has_all_shared_x(batch, extent)
                if reuses_x:
                    extent = find_y_extent(batch, group, extent)
                    reuses_x = has_all_shared_x(batch, extent)
                if not reuses_x:
                    extent = find_extent(batch, group)
                is_x_loaded = batch.shared_x != 0

                problem = Problem(batch, group, choose_scaling(batch, extent), columns, reuses_x)
                if not group.is_striped:
                    scale_rows(problem, 0, group.rows)
                result = solve(problem, p, triangle, c, factor)
                write_fits(problem, p, triangle, c, factor, result, members, tables)

    return kernel
