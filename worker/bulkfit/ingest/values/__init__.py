"""What a cell means: a number, a time, or nothing."""
