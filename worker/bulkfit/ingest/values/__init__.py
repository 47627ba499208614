"""Parse cells into values: numbers, dates, durations, or a missing value."""
