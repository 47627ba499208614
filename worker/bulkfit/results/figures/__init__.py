"""Summaries, plots, reports and grids of fits."""
