import numpy as np
import polars as pl
import pytest

from bulkfit.ingest.numbering import Numbering


@pytest.mark.parametrize("distinct", [1, 7, 3000, 100_000])
def test_labels_are_numbered_as_they_first_appear(distinct):
    rng, numbering, seen = np.random.default_rng(distinct), Numbering(), {}
    for size in (1, 2, 20_000, 5, 20_000):
        labels = [f"k{it}" for it in rng.integers(distinct, size=size)]
        firsts = []
        for row, label in enumerate(labels):
            if label not in seen:
                seen[label] = len(seen)
                firsts.append(row)
        numbers, new = numbering.number(pl.Series(labels))
        assert (numbers.tolist(), new.tolist()) == ([seen[it] for it in labels], firsts)
