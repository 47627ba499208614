"""The Python API for producers and readers. Heavy libraries load only in the calls that use them."""
