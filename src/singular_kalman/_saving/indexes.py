"""Labels and pandas indexes as nodes.

Dates are stored as NumPy's, in UTC if they have a zone, and the zone by its name in the IANA
database. Labels that Arrow holds are stored as the values that they stand for.
"""

from __future__ import annotations

import contextlib
import datetime
import decimal
import math
import sys
import zoneinfo
from typing import Any

import numpy as np

from .._extras import optional
from .._linalg.memory import require_bytes
from .._model.description import Names
from .._tables.pandas_compat import without_arrow
from .archive import Node, Reader, Writer, checked, unknown


def load_pandas() -> Any:
    return optional("pandas", "pandas", "A file that holds the labels of a table")


def write_float(x: float) -> Node:
    """JSON has no NaN and no infinity."""
    x = float(x)
    return x if math.isfinite(x) else {"type": "float", "text": repr(x)}


def read_float(node: Node) -> float:
    return float(node["text"] if isinstance(node, dict) else checked(node, float, int))


# Time zones


def _write_zone(zone: Any) -> Node:
    """Return a zone's name, or its fixed offset from UTC in seconds, or None."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # of zoneinfo, or of pytz
    if name is None and "zoneinfo/" in getattr(zone, "_filename", ""):  # dateutil's
        name = zone._filename.rpartition("zoneinfo/")[2]
    if name is not None:
        return name
    offset = zone.utcoffset(None)
    if offset is None:
        raise TypeError(
            f"thing must have time zones with names to be saved, but has {zone!r}. Convert its "
            'dates to one, with tz_convert("Europe/Paris") for example.'
        )
    return offset.total_seconds()


def _read_zone(node: Node) -> Any:
    if isinstance(node, str):
        return zoneinfo.ZoneInfo(node).key  # which refuses anything but a zone's name
    return datetime.timezone(datetime.timedelta(seconds=node))


# Single labels


def _write_pandas_label(label: Any, writer: Writer) -> Node:
    """Write a label that is of one of pandas' types. Return None for any other."""
    pd = sys.modules.get("pandas")
    if pd is None:
        return None
    if label is pd.NaT or label is pd.NA:
        return {"type": "missing", "time": label is pd.NaT}
    if isinstance(label, pd.Timestamp) and label.tz is None:
        # From a list, pandas 2 would count nanoseconds, which do not reach before 1677.
        index = pd.Index(np.array([label.to_datetime64()]))
        return {"type": "time", "index": write_index(index, writer)}
    if isinstance(label, pd.Timestamp | pd.Timedelta | pd.Period):
        return {"type": "time", "index": write_index(pd.Index([label]), writer)}
    if isinstance(label, pd.Interval):
        ends = write_names((label.left, label.right), writer)
        return {"type": "interval", "ends": ends, "closed": label.closed}
    return None


def write_label(label: Any, writer: Writer) -> Node:
    """Write the label of a row or of a column."""
    node = _write_pandas_label(label, writer)
    if node is not None:
        return node
    if isinstance(label, np.datetime64 | np.timedelta64):
        return {"type": "numpy time", "array": writer.array(np.asarray(label))}
    if isinstance(label, np.generic):
        label = label.item()

    if label is None or isinstance(label, bool | int | str):
        return label
    if isinstance(label, float):
        return write_float(label)
    if isinstance(label, tuple):
        return write_names(label, writer)
    if isinstance(label, datetime.datetime):
        text = label.replace(tzinfo=None).isoformat()
        return {
            "type": "datetime",
            "text": text,
            "fold": label.fold,
            "zone": _write_zone(label.tzinfo),
        }
    if isinstance(label, datetime.date):
        return {"type": "date", "text": label.isoformat()}
    if isinstance(label, datetime.time):
        return {"type": "time of day", "text": label.isoformat()}
    if isinstance(label, datetime.timedelta):
        return {"type": "duration", "microseconds": label // datetime.timedelta(microseconds=1)}
    if isinstance(label, decimal.Decimal):
        return {"type": "decimal", "text": str(label)}
    raise TypeError(
        "thing must have labels that are text, numbers, times or tuples of those to be saved, but "
        f"has {label!r}, of type {type(label).__name__}. Rename it in the table that it came from."
    )


def _read_datetime(node: Node) -> datetime.datetime:
    zone = None if node["zone"] is None else _read_zone(node["zone"])
    if isinstance(zone, str):
        zone = zoneinfo.ZoneInfo(zone)
    return datetime.datetime.fromisoformat(node["text"]).replace(tzinfo=zone, fold=node["fold"])


def read_label(node: Node, reader: Reader) -> Any:
    if isinstance(node, list):
        return read_names(node, reader)
    if not isinstance(node, dict):
        return node
    match node["type"]:
        case "float":
            return read_float(node)
        case "missing":
            return load_pandas().NaT if node["time"] else load_pandas().NA
        case "time":
            return read_index(node["index"], reader)[0]
        case "interval":
            left, right = (read_label(end, reader) for end in node["ends"])
            return load_pandas().Interval(left, right, node["closed"])
        case "numpy time":
            return reader.array(node["array"]).flat[0]
        case "datetime":
            return _read_datetime(node)
        case "date":
            return datetime.date.fromisoformat(node["text"])
        case "time of day":
            return datetime.time.fromisoformat(node["text"])
        case "duration":
            return datetime.timedelta(microseconds=node["microseconds"])
        case "decimal":
            return decimal.Decimal(node["text"])
    raise unknown("type of label", node["type"])


def write_names(names: Names | None, writer: Writer) -> Node:
    return None if names is None else [write_label(name, writer) for name in names]


def read_names(node: Node, reader: Reader) -> Names:
    return tuple(read_label(x, reader) for x in checked(node, list))


def read_names_or_none(node: Node, reader: Reader) -> Names | None:
    return None if node is None else read_names(node, reader)


# Indexes


def _write_step(index: Any) -> str | None:
    """Return the name of the step of some dates, unless that would leave out its holidays."""
    step = index.freq
    if step is None:
        return None
    with contextlib.suppress(ValueError):
        if load_pandas().tseries.frequencies.to_offset(step.freqstr) == step:
            return str(step.freqstr)
    return None


def _write_rows(index: Any, writer: Writer) -> dict[str, Node]:
    pd = load_pandas()
    if isinstance(index, pd.RangeIndex):
        return {"type": "range index", "start": index.start, "stop": index.stop, "step": index.step}
    if isinstance(index, pd.PeriodIndex):
        return {
            "type": "period index",
            "ordinals": writer.array(index.asi8),
            "period": index.freqstr,
        }
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        zone = getattr(index, "tz", None)
        values = index if zone is None else index.tz_convert(None)
        return {
            "type": "time index",
            "values": writer.array(values.to_numpy()),
            "zone": _write_zone(zone),
            "step": _write_step(index),
        }
    if isinstance(index, pd.MultiIndex):
        levels = [write_index(index.get_level_values(i), writer) for i in range(index.nlevels)]
        return {"type": "multi index", "levels": levels}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf":
        return {"type": "number index", "values": writer.array(index.to_numpy())}
    return {"type": "label index", "labels": write_names(tuple(index), writer)}


def write_index(index: Any, writer: Writer) -> Node:
    if index is None:
        return None
    return _write_rows(without_arrow(index), writer) | {"name": write_label(index.name, writer)}


def _read_times(node: Node, reader: Reader) -> Any:
    index = load_pandas().Index(reader.array(node["values"]))
    if node["zone"] is not None:
        index = index.tz_localize("UTC").tz_convert(_read_zone(node["zone"]))
    # The step only helps to continue the dates, so one that this pandas does not know is left out.
    with contextlib.suppress(ValueError):
        index = type(index)(index, freq=node["step"])
    return index


def _read_rows(node: Node, reader: Reader) -> Any:
    pd = load_pandas()
    match node["type"]:
        case "range index":
            return pd.RangeIndex(node["start"], node["stop"], node["step"])
        case "period index":
            return pd.PeriodIndex.from_ordinals(reader.array(node["ordinals"]), freq=node["period"])
        case "time index":
            return _read_times(node, reader)
        case "multi index":
            levels = [read_index(level, reader) for level in node["levels"]]
            for level in levels:
                require_bytes("An index", 8 * len(level), "")  # a range takes no room in the file
            return pd.MultiIndex.from_arrays(levels)
        case "number index":
            return pd.Index(reader.array(node["values"]))
        case "label index":
            labels = [read_label(label, reader) for label in checked(node["labels"], list)]
            return pd.Index(labels, tupleize_cols=False)
    raise unknown("type of index", node["type"])


def read_index(node: Node, reader: Reader) -> Any:
    if node is None:
        return None
    index = _read_rows(node, reader)
    name = read_label(node["name"], reader)
    return index if name is None else index.rename(name)
