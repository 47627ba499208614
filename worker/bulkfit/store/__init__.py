"""The database and the dataset files. This package knows no queue."""
