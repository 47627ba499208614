"""Find the header, the data and the footer of a table in a text file or a sheet.

A text file passes through these modules in order. A sheet already has cells, and starts at step 3.

1. Bytes become lines of UTF-8: `unpacking`, `encoding_detection`, `text_blocks`.
2. Lines become rows of cells: `delimiters`, `tokenizer`.
3. The first rows give a `TableStructure`: `top`, which uses `sample`, `header`, `data_start` and
   `column_names`.
4. The rows of data are told from all others: `body`, `footer`, and `sections` for a file with
   several tables.
5. Data becomes data frames: `polars_parser` where it can, and `row_by_row` elsewhere.

`split_points` divides a large file, so that several tasks can read it at once.

Some words recur. A *value* is a cell that holds a number, a date or a duration, and a *value
column* is a column of such cells. The *filled width* of a row is its number of cells without the
empty cells at its end. The *head* is the first rows of a file, from which the structure is
inferred. The *top* is the part of the head above the data.
"""
