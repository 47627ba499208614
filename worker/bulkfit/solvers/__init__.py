"""Arrays in, arrays out. This package knows no file, database or queue."""
