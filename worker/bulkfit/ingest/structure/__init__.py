"""From a file's bytes to its header, its rows and its footer."""
