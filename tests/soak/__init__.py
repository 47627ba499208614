"""The soak: strike running tasks with faults, and check that nothing is lost or doubled."""
