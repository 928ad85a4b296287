"""Sizes far above real use, past which the reader refuses rather than run out of memory or time."""

LINE_LENGTH = 2**24  # characters
ID_LENGTH = 4096  # bytes
COLUMNS = 250_000
UNPACKED_BYTES = 100 * 2**30
# Ratings pack about 4 to 1, and a sparse wide table 100 to 1. The ratio counts only past the free size.
PACKING_RATIO = 500
FREE_UNPACKED_BYTES = 64 * 2**20
IN_MEMORY_BYTES = 2**30  # for what cannot be streamed: workbooks, pipes and packed Parquet
JSON_ARRAY_LENGTH = 2**28  # characters
SHEET_CELLS = 100_000_000
ARCHIVE_DEPTH = 3
