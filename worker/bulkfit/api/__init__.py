"""The Python API: fit data, submit and follow jobs, and read their fits.

Heavy libraries are imported inside the functions that use them, to keep start-up short.
"""
