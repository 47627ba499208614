"""The code that Numba compiles. Its modules are imported only when the cache is cold.

A kernel allocates nothing on the heap and raises nothing, so that its machine code runs without
Numba. A `range` whose step is a variable can raise, so use `while` for such a loop.

Never enable fast-math here: double-double arithmetic is made of the rounding errors that fast-math
assumes away.
"""
