from pathlib import Path

import polars as pl
import pytest

from bulkfit.api import memory_job
from bulkfit.ingest import grouping
from bulkfit.inputs.job_input import inspect_input
from bulkfit.results.query.result_set import ResultSet
from bulkfit.spec import Spec
from bulkfit.spec.query import Query
from bulkfit.steps import dispatch, file_groups, partition


@pytest.fixture
def sizes(monkeypatch):
    """Sets how finely the work is cut. What is not given is as large as ever."""

    def cut(split=32 << 20, points=1 << 20, slices=16, pack=16 << 20):
        monkeypatch.setattr(file_groups, "SPLIT_BYTES", split)
        monkeypatch.setattr(file_groups, "PACK_BYTES", min(pack, split))
        monkeypatch.setattr(grouping, "GROUP_POINTS", points)
        monkeypatch.setattr(partition, "SLICES", slices)
        monkeypatch.setattr(partition, "FAN_IN", 3)

    return cut


@pytest.fixture
def steps(monkeypatch):
    """The steps that have been run, by either runner."""
    seen, run = [], dispatch.run_step
    monkeypatch.setattr(
        dispatch, "run_step", lambda step, *rest: seen.append(step) or run(step, *rest)
    )
    return seen


@pytest.fixture
def in_memory(tmp_path):
    """Returns the results and the status."""

    def fit(data, **options):
        held = memory_job.fit_in_memory(
            inspect_input(data, Spec.from_options(options), Path(tmp_path))
        )
        return pl.concat(ResultSet(held).iter_results(Query())), held.status()

    return fit
