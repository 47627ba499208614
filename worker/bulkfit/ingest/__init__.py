"""Read a user's file into clean series. This package knows no database or queue.

    structure/ ─▶ formats/ ─▶ Table ─▶ columns/ ─▶ series

`structure` finds the header, data and footer of text and sheets. `formats` opens any file as a
`Table`. `columns` chooses x, y and the keys, and parses their cells with `values`. `series` is the
entry point, and groups the rows by series.

A *piece* is a stretch of a file's bytes, or of the points of some series. A *block* is some
consecutive rows of a file: whole lines of text at first, and a data frame once they are parsed. A
*batch* is an Arrow record batch.

Errors raised here leave out the file's name. `series` puts the name in front of each message.
"""
