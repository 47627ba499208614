"""Limits on the size of an input, which protect a worker. docs/input.md lists them for users."""

LINE_BYTES = 16 << 20
COLUMNS = 100_000
TABLES = 10_000  # in one file or archive
KEY_BYTES = 2_000  # PostgreSQL cannot index much more

# The longest label that PostgreSQL can index without compressing it. A btree entry holds 2,704
# bytes, of which its header takes 8, the job's id 16 and the label's length 4. Whether a longer
# label fits depends on the server's method of compression, so none is accepted.
LABEL_BYTES = 2_676

# A compressed file may unpack to UNPACKED_BYTES, or to UNPACKED_RATIO times its size if that is
# more.
UNPACKED_BYTES = 64 << 20
UNPACKED_RATIO = 200

# A workbook is held in memory whole, empty cells included.
WORKBOOK_BYTES = 1 << 30
WORKBOOK_CELLS = 20_000_000
