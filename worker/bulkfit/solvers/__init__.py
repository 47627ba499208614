"""The numerical core: it fits polynomials to arrays, and evaluates the fits.

`batch_fits.fit_batch` is the entry point. The inner loops are compiled code, in `kernels`. This
package knows nothing of input files, databases or queues.
"""
