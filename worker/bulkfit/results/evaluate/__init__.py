"""Predictions, inversions and residuals."""
