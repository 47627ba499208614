"""A user's file in, clean series out. This package knows no database or queue.

    structure/ ─▶ formats/ ─▶ Table ─▶ columns/, which reads cells with values/ ─▶ series

Errors raised here leave out the file's name, which `series` puts in front of them.
"""
