"""Users' text made fit to print."""

import re


def printable(text: str) -> str:
    """Text that can be encoded as UTF-8.

    Python keeps each byte of a file name that is not UTF-8 as a lone surrogate. Such names are
    mostly Latin-1, and are read so.
    """

    def mended(match: re.Match[str]) -> str:
        byte = ord(match[0]) - 0xDC00
        return chr(byte) if 0xA0 <= byte <= 0xFF else "\N{REPLACEMENT CHARACTER}"

    return re.sub(r"[\ud800-\udfff\ufffe\uffff]", mended, text)


def one_line(text: str) -> str:
    """Text with its line breaks and other control characters made spaces."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", printable(text))
