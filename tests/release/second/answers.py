"""Ask a job the same questions, through the public API, whichever release is installed."""

import json

_SAMPLED_ROWS = 40


def rows(frame):
    return json.loads(frame.write_json())


def outcome(job):
    """Return how a job ended and its results. No wording of a message is among the first."""
    status = job.status()
    return {
        "state": status.state,
        "files": [status.files, status.files_read],
        "series": [status.series, status.series_done],
        "counts": sorted(map(list, status.counts.items())),
        "failures": [failure["what"] for failure in status.failures],
        "results": rows(job.results()),
    }


def evaluations(job, at):
    """Return a job's predictions at x = `at`, its inversions and a sample of its residuals."""
    residuals = job.residuals()
    return {
        "predictions": rows(job.predict(at)),
        "inversions": rows(job.invert(25)),
        "rows": len(residuals),
        "residuals": rows(residuals.gather_every(1 + len(residuals) // _SAMPLED_ROWS)),
    }
