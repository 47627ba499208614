"""Turn results into terminal tables, exports, plots and the HTML report.

Keys and column names come from users' files. Each format escapes them, so that they cannot act as
markup, formulas or terminal escape sequences.
"""
