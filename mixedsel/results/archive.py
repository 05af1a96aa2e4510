"""The container of a saved model: a zip of one JSON document and plain numpy arrays."""

import datetime
import io
import json
import math
import os
import uuid
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._version import __version__
from ..errors import FileError, MixedSelError

FORMAT, VERSION = "mixedsel", 1
_DOCUMENT = "model.json"


class _Writer:
    """Turns a value into JSON. What JSON lacks becomes {"$": kind, "value": parts}."""

    def __init__(self) -> None:
        self.arrays: dict[str, Any] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if (
            value is None
            or isinstance(value, bool | int | str)
            or (isinstance(value, float) and math.isfinite(value))
        ):
            return value
        if isinstance(value, list):
            return [self(item) for item in value]
        if isinstance(value, Mapping) and all(isinstance(key, str) and key != "$" for key in value):
            return {key: self(item) for key, item in value.items()}
        kind, parts = self._parts(value)
        return {"$": kind, "value": self(parts)}

    def _parts(self, value: Any) -> tuple[str, Any]:
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufMm":
            self.arrays[name := f"arrays/{len(self.arrays)}.npy"] = value
            return "array", name
        if isinstance(value, pd.DataFrame):
            return "table", [
                value.index,
                value.columns,
                [own.to_numpy() for _, own in value.items()],
            ]
        if isinstance(value, pd.RangeIndex):
            return "range", [value.start, value.stop, value.step, value.name]
        if isinstance(value, pd.Index):
            plain = isinstance(value.dtype, np.dtype) and value.dtype.kind in "biufMm"
            return "index", [value.to_numpy() if plain else value.tolist(), list(value.names)]
        if isinstance(value, pd.Interval):
            return "interval", [value.left, value.right, value.closed]
        if isinstance(value, pd.Period):
            return "period", [str(value), value.freqstr]
        if isinstance(value, datetime.date | np.datetime64):
            return "time", pd.Timestamp(value).isoformat()
        if isinstance(value, datetime.timedelta | np.timedelta64):
            return "duration", pd.Timedelta(value).value
        if isinstance(value, Mapping):
            return "mapping", [list(item) for item in value.items()]
        if isinstance(value, np.ndarray | tuple):
            return "tuple" if isinstance(value, tuple) else "objects", list(value)
        if isinstance(value, float):
            return "float", repr(value)
        if value is np:
            return "numpy", None
        if value is pd.NA:
            return "float", "nan"
        raise FileError(
            f"The model holds {value!r}, of type {type(value).__name__}, which cannot be saved. "
            "Use text or numbers for labels, or pickle the results."
        )


def can_store(value: Any) -> bool:
    try:
        _Writer()(value)
    except FileError:
        return False
    return True


def _index(values: Any, names: list[Any]) -> pd.Index:
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(values, names=names)
    return pd.Index(values, name=names[0], tupleize_cols=False)


_READERS: dict[str, Callable[[Any], Any]] = {
    "table": lambda v: pd.DataFrame(dict(enumerate(v[2])), index=v[0]).set_axis(v[1], axis=1),
    "range": lambda v: pd.RangeIndex(*v[:3], name=v[3]),
    "index": lambda v: _index(*v),
    "interval": lambda v: pd.Interval(*v),
    "period": lambda v: pd.Period(*v),
    "time": pd.Timestamp,
    "duration": pd.Timedelta,
    "mapping": dict,
    "tuple": tuple,
    "objects": lambda v: np.array(v, dtype=object),
    "float": float,
    "numpy": lambda v: np,
}


def write(path: str | os.PathLike[str], state: Mapping[str, Any]) -> None:
    """Write beside the target and then rename, so that a failure leaves any old file whole."""
    writer, target = _Writer(), Path(path).expanduser().resolve()
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "model": writer(state),
    }
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "wb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False))
                for name, array in writer.arrays.items():
                    with archive.open(name, "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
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


def read(path: str | os.PathLike[str], build: Callable[[dict[str, Any]], Any]) -> Any:
    """`build` applied to the saved state; whatever goes wrong in either is the file's fault."""
    name = repr(os.fspath(path))
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise FileError(f"Cannot read {name}: {error.strerror}.") from error
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:

            def revive(item: dict[str, Any]) -> Any:
                if item.get("$") == "array":
                    return np.load(io.BytesIO(archive.read(item["value"])), allow_pickle=False)
                return _READERS[item["$"]](item["value"]) if "$" in item else item

            text = archive.read(_DOCUMENT)
            header = json.loads(text)
            if header["format"] != FORMAT:
                raise ValueError("another format")
            if header["version"] > VERSION:
                raise FileError(
                    f"{name} has format version {header['version']}, which is newer than this "
                    f"mixedsel reads (up to {VERSION}); upgrade mixedsel."
                )
            return build(json.loads(text, object_hook=revive)["model"])
    except MixedSelError:
        raise
    except Exception as error:
        raise FileError(
            f"{name} is truncated or damaged, or is not a saved mixedsel model."
        ) from error
