"""The first steps of a job: which files are scanned together, and which are planned together."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from bulkfit.steps.step import Json, Source, Step

SPLIT_BYTES = 32 << 20
SMALL_BYTES = 256 << 10  # up to which a file is handed to a scan as bytes

# Small files share a scan, up to about a second's work. Combined, most are parsed as one.
PACK_BYTES = 16 << 20
PACK_FILES = 200
COMBINED_FILES = 1000


def first_steps(sources: Sequence[Source], combine: bool, told: Json) -> list[Step]:
    """Combined files are one lot. Otherwise each large file is one, and each pack of small ones."""
    packs = list(_packed(sources, COMBINED_FILES if combine else PACK_FILES))
    lots = [packs] if combine else [[pack] for pack in packs]
    return [step for lot in lots for step in lot_steps(str(lot[0][0]["id"]), lot, told)]


def lot_steps(
    lot: str, packs: Sequence[Sequence[Source]], told: Json, held: bool = False
) -> list[Step]:
    scans = []
    for pack in packs:
        size = sum(source["size"] for source in pack)
        orders: Json = {"sources": list(pack), "told": told}
        if len(pack) == 1 and size > 1.5 * SPLIT_BYTES and not held:
            orders["survey"] = SPLIT_BYTES
        scans.append(Step("scan", lot, 0, orders, size, held=held))
    between = [packs[0][0]["id"], packs[-1][-1]["id"]]
    return [*scans, Step("plan", lot, 1, {"between": between})]


def _packed(sources: Sequence[Source], most: int) -> Iterator[list[Source]]:
    members: list[Source] = []
    total = 0
    for source in sources:
        if members and (total + source["size"] > PACK_BYTES or len(members) == most):
            yield members
            members, total = [], 0
        members.append(source)
        total += source["size"]
    yield members
