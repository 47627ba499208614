"""Make the first steps of a job: decide which files share a scan, and which share a plan."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from bulkfit.spec.read_overrides import ReadOverrides
from bulkfit.steps.params import PlanParams, ScanParams, Source, SourceRange
from bulkfit.steps.step import Step

SPLIT_BYTES = 32 << 20
SMALL_BYTES = 256 << 10  # a smaller file is loaded whole before it is parsed

# A pack is small files that share one scan, of up to about a second's work.
PACK_BYTES = 16 << 20
PACK_FILES = 200
COMBINED_PACK_FILES = 1000  # more, since combined files are mostly parsed as one

Pack = tuple[Source, ...]


def first_steps(sources: Sequence[Source], combine: bool, overrides: ReadOverrides) -> list[Step]:
    """Return the scans and plans with which a job starts.

    Combined files form one file group. Otherwise each large file or pack is its own group.
    """
    packs = list(_make_packs(sources, COMBINED_PACK_FILES if combine else PACK_FILES))
    groups = [packs] if combine else [[pack] for pack in packs]
    return [step for group in groups for step in group_steps(str(group[0][0].id), group, overrides)]


def group_steps(
    file_group: str, packs: Sequence[Pack], overrides: ReadOverrides, awaits_retry: bool = False
) -> list[Step]:
    """Return a scan for each pack of a file group, and the plan that follows them."""
    scans = []
    for pack in packs:
        size = sum(source.size for source in pack)
        is_worth_splitting = len(pack) == 1 and size > 1.5 * SPLIT_BYTES and not awaits_retry
        params = ScanParams(
            pack, overrides, split_bytes=SPLIT_BYTES if is_worth_splitting else None
        )
        scans.append(Step(params, file_group, stage=0, size=size, awaits_retry=awaits_retry))
    plan = PlanParams(SourceRange(packs[0][0].id, packs[-1][-1].id))
    return [*scans, Step(plan, file_group, stage=1)]


def _make_packs(sources: Sequence[Source], max_files: int) -> Iterator[Pack]:
    """Yield packs of neighbouring sources within the limits. A large file is a pack by itself."""
    pack: list[Source] = []
    size = 0
    for source in sources:
        if pack and (size + source.size > PACK_BYTES or len(pack) == max_files):
            yield tuple(pack)
            pack, size = [], 0
        pack.append(source)
        size += source.size
    yield tuple(pack)
