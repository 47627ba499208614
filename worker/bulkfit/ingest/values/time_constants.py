"""Lengths of time that the parsers of dates and durations share."""

SECONDS_PER_HOUR = 3600
SECONDS_PER_DAY = 86_400
NANOS_PER_SECOND = 10**9

# For each time unit of polars' Datetime and Duration types.
TICKS_PER_SECOND = {"ms": 10**3, "us": 10**6, "ns": 10**9}
