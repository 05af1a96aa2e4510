"""The container of a saved model: a zip of one JSON document and plain numpy arrays."""

import io
import json
import math
import os
import uuid
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._version import __version__
from ..errors import FileError
from ..limits import memory_limit
from .plain import MOST_DEPTH, NUMBERS, Decoder, Encoder

FORMAT, VERSION = "mixedsel", 3
_DOCUMENT = "model.json"
_MEGABYTE = 2**20


def _allowances(size: int) -> tuple[float, float]:
    """What a file of this size may unpack to: its document, and its arrays and ranges."""
    # Parsed, a document can take 25 times its length.
    document = min(8 * _MEGABYTE + 20 * size, memory_limit() / 25)
    return document, min(128 * _MEGABYTE + 200 * size, memory_limit())


def _pack(file: IO[bytes], document: str, arrays: Mapping[str, Any], method: int) -> None:
    file.seek(0)
    file.truncate()
    with zipfile.ZipFile(file, "w", method) as archive:
        archive.writestr(_DOCUMENT, document)
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def write(path: str | os.PathLike[str], state: Mapping[str, Any]) -> None:
    """Write beside the target and then rename, so that a failure leaves any old file whole."""
    writer, target = Encoder(), Path(path).expanduser().resolve()
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "model": writer(state),
    }
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "wb") as file:
            text = json.dumps(document, allow_nan=False)
            _pack(file, text, writer.arrays, zipfile.ZIP_DEFLATED)
            for_text, for_arrays = _allowances(file.tell())
            if (
                len(text) > for_text
                or 2 * sum(a.nbytes for a in writer.arrays.values()) > for_arrays
            ):
                _pack(file, text, writer.arrays, zipfile.ZIP_STORED)  # Or `read` would refuse it.
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        raise FileError(f"Cannot write {os.fspath(path)!r}: {error.strerror}.") from error
    finally:
        if draft.exists():
            draft.unlink()


class _Unpacker:
    """The members of an archive, each once and within its allowance."""

    def __init__(self, archive: zipfile.ZipFile, size: int) -> None:
        self._archive, self._members = (
            archive,
            {member.filename: member for member in archive.infolist()},
        )
        self._for_text, self._left = _allowances(size)

    def spend(self, size: int) -> None:
        self._left -= size
        if self._left < 0:
            raise MemoryError

    def _read(self, name: str) -> bytes:
        member = self._members.pop(name)
        # The other methods unpack without regard to the size that is declared.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("an unknown compression")
        with self._archive.open(member) as file:
            return file.read(member.file_size + 1)

    def document(self) -> Any:
        if self._members[_DOCUMENT].file_size > self._for_text:
            raise MemoryError
        self.spend(sum(member.file_size for member in self._members.values()))
        return json.loads(self._read(_DOCUMENT))

    def array(self, kind: str, name: str) -> Any:
        content = self._read(name)
        file = io.BytesIO(content)
        version = np.lib.format.read_magic(file)[0]
        shape, _, dtype = getattr(np.lib.format, f"read_array_header_{version}_0")(file)
        if dtype.kind not in NUMBERS or math.prod(shape) * dtype.itemsize > len(content):
            raise ValueError("not an array of numbers")
        if 0 in shape:  # An empty array can still be long.
            self.spend(8 * max(shape))
        return np.load(io.BytesIO(content), allow_pickle=False)


def read(path: str | os.PathLike[str], build: Callable[[dict[str, Any], int], Any]) -> Any:
    """`build` applied to the saved state and its version; any fault in either is the file's."""
    name = repr(os.fspath(path))
    try:
        file = Path(path).expanduser().open("rb")
    except OSError as error:
        raise FileError(f"Cannot read {name}: {error.strerror}.") from error
    try:
        with file, zipfile.ZipFile(file) as archive:
            unpacker = _Unpacker(archive, os.fstat(file.fileno()).st_size)
            document = unpacker.document()
            if document["format"] != FORMAT:
                raise ValueError("another format")
            if document["version"] > VERSION:
                raise FileError(
                    f"{name} has format version {document['version']}, which is newer than this "
                    f"mixedsel reads (up to {VERSION}); upgrade mixedsel."
                )
            state = Decoder(unpacker.array, unpacker.spend)(document["model"])
            return build(state, document["version"])
    except FileError:
        raise
    except MemoryError:
        raise FileError(
            f"{name} would unpack to far more than a saved model of its size, or than the memory "
            "holds. If you trust it, unzip it and zip it again without compression."
        ) from None
    except RecursionError:
        raise FileError(f"{name} is damaged: it nests more than {MOST_DEPTH} deep.") from None
    except Exception as error:
        raise FileError(
            f"{name} is truncated or damaged, or is not a saved mixedsel model."
        ) from error
