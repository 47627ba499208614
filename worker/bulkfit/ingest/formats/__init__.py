"""Open each format of file as a `Table`. `detection` chooses the format, and is the entry point."""
