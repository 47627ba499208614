"""The Python API for producers and readers. Heavy libraries load only where they are used."""
