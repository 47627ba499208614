"""From what a user names (paths, globs, URLs, frames) to the files of a job."""
