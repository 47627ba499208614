"""What is stored: `db` holds jobs, tasks and fits, and `blobs` holds input files and artifacts."""
