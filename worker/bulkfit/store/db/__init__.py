"""The database: jobs, tasks, fits, and the index of the dataset store."""
