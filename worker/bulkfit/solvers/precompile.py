"""``python -m bulkfit.solvers.precompile`` fills the kernels' cache, as when an image is built."""

from bulkfit.solvers import native

if __name__ == "__main__":
    native.compile_all()
