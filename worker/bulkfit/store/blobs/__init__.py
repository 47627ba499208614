"""The dataset store: input files and artifacts, in a directory or behind an fsspec URL."""
