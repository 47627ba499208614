"""The numerical code that Numba compiles. It is imported only when a kernel is not cached yet.

A kernel is a module's function `kernel`, which `native.call` runs by the module's name:

    normal, givens, refined    fit series, each by its own method
    diagnose                   computes the result fields of those fits
    evaluate, differentiate    evaluate stored curves, and take their derivatives
    reweight, warm_start       find the weights of a robust fit
    moving_window              fits the windows of a rolling fit

The other modules hold what kernels are made of. To follow a fit, start at `driver`.
`lane_groups` defines the words lane group, striped and tile.

A kernel allocates nothing on the heap and raises nothing, so that its machine code runs without
Numba. A `range` whose step is a variable can raise, so use `while` for such a loop. Indices are not
checked. Python's `print` does not work in a kernel, and can hang the process: use
`lanes.print_lanes`.

Never enable fast-math here. Double-double arithmetic computes with rounding errors, and fast-math
lets the compiler assume that there are none.
"""
