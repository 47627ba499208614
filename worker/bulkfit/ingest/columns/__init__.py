"""From a table's columns to points, and the keys of their series."""
