"""Fit data that is already in memory: arrays, xarray cubes and rolling windows over arrays."""
