"""The code that Numba compiles. Only `solvers.native` imports it, and only on a cold cache.

A kernel allocates nothing on the heap and raises nothing, so that its machine code runs without
Numba. Never enable fast-math here: double-double arithmetic is made of the rounding errors that
fast-math assumes away.
"""
