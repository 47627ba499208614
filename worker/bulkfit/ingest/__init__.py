"""Read a user's file into clean series. This package knows no database or queue.

    structure/ ─▶ formats/ ─▶ Table ─▶ columns/ ─▶ series

`structure` finds the header, data and footer of text and sheets. `formats` opens any file as a
`Table`. `columns` chooses x, y and the keys, and parses their cells with `values`. `series` is the
entry point, and groups the rows by series.

Errors raised here leave out the file's name, which `series` puts in front of them.
"""
