"""Choose the columns of a table, and turn them into points and the labels of their series."""
