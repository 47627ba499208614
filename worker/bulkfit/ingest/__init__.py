"""A user's file in, clean series out. This package knows no database or queue.

    formats ─▶ delimited | workbook | columnar ─▶ Table ─▶ points ─▶ keys, grouping ─▶ series

Errors raised here leave out the file's name, which `series` puts in front of them.
"""
