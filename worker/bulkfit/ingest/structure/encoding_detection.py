"""Detect the character encoding of a text file, and tell text from binary data."""

from __future__ import annotations

import codecs
import re

from bulkfit.spec import ReadOptions

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [  # in order of preference
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "euc_jis_2004", "gb18030", "cp950", "cp949"),
]
# chardet names a family of encodings, of which the Windows code page is a superset.
_WINDOWS_SUPERSETS = {"big5": "cp950", "big5hkscs": "cp950"}
# A unit's sign, or a Western letter or two within an ASCII word.
_WESTERN = re.compile(
    r"(?<![^\0-\x7f])(?:[°µ²±€–—‘’“”·\xa0]|(?<=[A-Za-z])[à-ïñ-öø-üß]{1,2}|[À-ÖØ-Üà-ü](?=[a-z]{2}))"
    r"(?![^\0-\x7f])"
)
_CONTROL_BYTE = re.compile(rb"[\x00-\x08\x0e-\x19]")
_NUL_PADDING = re.compile(rb"\0{2,}|\0(?=[\r\n])")
_CHECKED_BYTES = 4096  # this many bytes at the start of a file are examined
_CHECKED_LINES = 2000  # the most lines that are examined, among those that are not ASCII


def strip_byte_order_mark(start: bytes) -> tuple[bytes, str | None]:
    """Return a file's first bytes without any byte-order mark, and the encoding that it names."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return start[len(mark) :], encoding
    return start, None


def detect_unmarked_utf16(start: bytes) -> str | None:
    """Return the form of UTF-16 that a file's first bytes are in, or None if they are in neither.

    A table is mostly digits and delimiters, which leave every other byte of UTF-16 zero.
    """
    start = start[:_CHECKED_BYTES]
    even, odd = start[::2].count(0), start[1::2].count(0)  # zero bytes, by their position
    if max(even, odd) > len(start) / 4 and min(even, odd) <= max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def is_wide_encoding(encoding: str) -> bool:
    """Tell whether an encoding is UTF-16 or UTF-32, where a line feed takes several bytes."""
    return encoding.startswith(("utf-16", "utf-32"))


def is_binary(start: bytes) -> bool:
    """Tell whether over 2% of a file's first bytes are control codes, apart from NUL padding."""
    start = start[:_CHECKED_BYTES]
    return len(_CONTROL_BYTE.findall(_NUL_PADDING.sub(b"", start))) > len(start) // 50


def guess_encoding(block: bytes, options: ReadOptions) -> str:
    """Return the likely encoding of lines that are not all ASCII: UTF-8 or a code page.

    Lines that no code page can decode are called UTF-8, so that decoding refuses them by line.
    """
    lines = [line for line in block.splitlines() if not line.isascii()][:_CHECKED_LINES]
    if _is_meant_as_utf8(lines):
        return "utf-8"
    sample = b"\n".join(lines)
    texts = _decode_with_code_pages(sample, options)
    if "cp1252" in texts and _WESTERN.sub("", texts["cp1252"]).isascii():
        return "cp1252"
    if len(texts) < 2:
        return next(iter(texts), "utf-8")
    return _choose_by_language(sample, list(texts))


def _is_meant_as_utf8(lines: list[bytes]) -> bool:
    """Tell whether most lines are valid UTF-8, or the first is and has an accented Latin letter.

    Text in a code page is seldom valid UTF-8 by chance. Any other lines are therefore damaged, and
    are to be refused with their line number.
    """
    valid = [line for line in lines if _try_decode(line, "utf-8")]
    return 2 * len(valid) > len(lines) or (valid[:1] == lines[:1] and b"\xc3" in lines[0])


def _decode_with_code_pages(sample: bytes, options: ReadOptions) -> dict[str, str]:
    """Return the sample's text in each code page that can decode it.

    If some code pages give the requested column names, only those are returned.
    """
    texts = {page: text for page in _CODE_PAGES if (text := _try_decode(sample, page))}
    names = [name for name in (options.x, *options.y, *options.by) if name and not name.isascii()]
    matching = {page: text for page, text in texts.items() if all(name in text for name in names)}
    return matching or texts


def _choose_by_language(sample: bytes, code_pages: list[str]) -> str:
    """Return the code page in which chardet finds the sample's words likeliest, or the first."""
    import chardet

    words = b" ".join(dict.fromkeys(re.findall(rb"[^\s,;\"0-9.]+", sample)))
    result = chardet.detect(words, include_encodings=code_pages, no_match_encoding=code_pages[0])
    name = codecs.lookup(result["encoding"] or "utf-8").name
    name = _WINDOWS_SUPERSETS.get(name, name)
    return name if name in code_pages else code_pages[0]


def _try_decode(sample: bytes, encoding: str) -> str | None:
    """Return the decoded text, or None if the bytes are not valid in this encoding."""
    try:
        return sample.decode(encoding)
    except UnicodeDecodeError:
        return None
