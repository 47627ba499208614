"""Compile every kernel into the cache, as when an image is built.

Run it as ``python -m bulkfit.solvers.precompile``.
"""

from bulkfit.solvers import native

if __name__ == "__main__":
    native.compile_all()
