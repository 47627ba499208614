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
    """Return a function that sets how finely work is divided. Its defaults are the usual sizes."""

    def set_sizes(split=32 << 20, points=1 << 20, slices=16, pack=16 << 20):
        monkeypatch.setattr(file_groups, "SPLIT_BYTES", split)
        monkeypatch.setattr(file_groups, "PACK_BYTES", min(pack, split))
        monkeypatch.setattr(grouping, "GROUP_POINTS", points)
        monkeypatch.setattr(partition, "SLICES", slices)
        monkeypatch.setattr(partition, "FAN_IN", 3)

    return set_sizes


@pytest.fixture
def steps(monkeypatch):
    """Return a list that collects the steps that either executor runs."""
    executed, run = [], dispatch.run_step
    monkeypatch.setattr(
        dispatch, "run_step", lambda step, *rest: executed.append(step) or run(step, *rest)
    )
    return executed


@pytest.fixture
def in_memory(tmp_path):
    """Return a function that fits data without a database, and returns the results and status."""

    def fit(data, **options):
        provider = memory_job.fit_in_memory(
            inspect_input(data, Spec.from_options(options), Path(tmp_path))
        )
        return pl.concat(ResultSet(provider).iter_results(Query())), provider.status()

    return fit
