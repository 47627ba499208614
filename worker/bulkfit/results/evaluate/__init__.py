"""Evaluate fits: predict y at new x, find x for a given y, and compute residuals."""
