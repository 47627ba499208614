"""The numbering of labels, compared with a dict."""

import numpy as np
import polars as pl
import pytest

from bulkfit.ingest.numbering import Numbering


@pytest.mark.parametrize("key_count", [1, 7, 3000, 100_000])
def test_labels_are_numbered_as_they_first_appear(key_count):
    rng, numbering, seen = np.random.default_rng(key_count), Numbering(), {}
    for size in (1, 2, 20_000, 5, 20_000):
        labels = [f"k{key}" for key in rng.integers(key_count, size=size)]
        first_rows = []
        for row, label in enumerate(labels):
            if label not in seen:
                seen[label] = len(seen)
                first_rows.append(row)
        numbers, new_rows = numbering.assign_numbers(pl.Series(labels))
        assert (numbers.tolist(), new_rows.tolist()) == (
            [seen[label] for label in labels],
            first_rows,
        )
