"""The bytes of a text file as UTF-8."""

import codecs
import re

from ..errors import FileError, warn

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BINARY = re.compile(r"[\x00-\x08\x0e-\x19]")
_UTF8_LETTER = re.compile(rb"[\xc3-\xc5][\x80-\xbf]|\xe2\x80[\x90-\xa6]")
# What other code pages look like as cp1252: runs of accents, or signs and capitals inside words.
_NOT_WESTERN = re.compile(r"[À-ÿ]{4}|[^\W\d][£¥¹³¿¯¾¼ƒ†‡ˆ‰][^\W\d]|[a-z][ŠŽŸŒ]|[¡-¿]{3}")


def as_utf8(data: bytes, encoding: str | None) -> bytes:
    """The text in UTF-8, with no byte-order mark and with LF for every kind of line end."""
    marked = next((name for bom, name in _BYTE_ORDER_MARKS.items() if data.startswith(bom)), None)
    encoding = marked or encoding or _unmarked_utf16(data[:4096])
    if _BINARY.search(data[:4096].decode(encoding or "utf-8", "replace")):
        raise FileError("it is a binary file, not CSV, TSV, xlsx or Parquet; export it as one.")
    try:
        content = data.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding:
            line = data[: getattr(error, "start", 0)].count(b"\n") + 1
            raise FileError(
                f"line {line} is not valid {encoding}; the file is truncated or needs another "
                "encoding=."
            ) from error
        content = _decode_code_page(data)
    if "\0" in content:
        raise FileError("it holds zero bytes among its text, so it is damaged; export it again.")
    content = content.lstrip("\ufeff").removesuffix("\x1a")
    return content.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").encode()


def _unmarked_utf16(start: bytes) -> str | None:
    """Digits and separators in UTF-16 have a zero byte, always on the same side."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) <= max(len(start) / 8, 4 * min(even, odd)):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _decode_code_page(data: bytes) -> str:
    cure = "pass encoding=, such as 'cp1250', 'cp1251', 'cp932' or 'mac_roman'"
    content = data.decode("cp1252", "replace")
    if "\ufffd" in content or _UTF8_LETTER.search(data):
        line = data.decode("utf-8", "replace").partition("\ufffd")[0].count("\n") + 1
        raise FileError(
            f"line {line} is not UTF-8, and the file is not all Western European either; save it "
            f"as UTF-8 or {cure}."
        )
    if odd := _NOT_WESTERN.search(content):
        line = content.count("\n", 0, odd.start()) + 1
        warn(f"Read as cp1252, line {line} holds {odd.group()!r}; if that is garbled, {cure}.")
    return content
