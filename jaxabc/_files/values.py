"""Users' own values in a file, whole and without pickle: tables, lists, dates and the like.

A value becomes JSON, in which anything but a plain number or text is a list: the name of its kind,
and then its parts. Its arrays lie end to end, in one long array for each type.
"""

import contextlib
import dataclasses
import datetime
import decimal
import fractions
import json
import math
import pathlib
from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxabc._files.storage import named_tuple
from jaxabc._model.labels import fields

_KEY = "jaxabc.value"
_OLD_KEYS = "pandas.DataFrame", "pandas.Series"  # Of version 2.


class _Kind(NamedTuple):
    parts: Callable[[Any], Any]
    build: Callable[..., Any]  # From the module that has the class, and the parts.


def _frame(pandas: Any, index: Any, names: Any, columns: list[Any], attrs: Any) -> Any:
    series = (pandas.Series(x, dtype=x.dtype) for x in columns)
    frame = pandas.DataFrame(dict(enumerate(series)), range(len(index)))
    frame.index, frame.columns, frame.attrs = index, names, attrs
    return frame


def _column(x: Any) -> Any:
    return x.to_numpy() if isinstance(x.dtype, np.dtype) else x.array


def _index(pandas: Any, values: Any, name: Any, frequency: str | None) -> Any:
    index = pandas.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
    return index if frequency is None else type(index)(index, freq=frequency)


def _objects(numpy: Any, shape: tuple[int, ...], cells: list[Any]) -> np.ndarray:
    return numpy.fromiter(cells, object, len(cells)).reshape(shape)


def _zone(x: Any) -> str | None:
    return x.tzinfo and str(x.tzinfo)


def _timestamp(pandas: Any, utc: np.datetime64, zone: str | None) -> Any:
    return pandas.Timestamp(utc, tz="UTC").tz_convert(zone)


def _variables(variables: Any) -> dict[Any, Any]:
    return {name: (x.dims, x.to_numpy(), x.attrs) for name, x in variables.items()}


def _as_text(read: Callable[[str], Any]) -> _Kind:
    return _Kind(lambda x: [str(x)], lambda _, text: read(text))


# By the package and the name of a class. These names are in files, and never change.
_KINDS = {
    "builtins.list": _Kind(list, lambda _, *items: list(items)),
    "builtins.tuple": _Kind(list, lambda _, *items: items),
    "builtins.set": _Kind(list, lambda _, *items: set(items)),
    "builtins.dict": _Kind(lambda x: x.items(), lambda _, *items: dict(items)),
    "builtins.bytes": _Kind(lambda x: [x.hex()], lambda _, text: bytes.fromhex(text)),
    "builtins.complex": _as_text(complex),
    "collections.Counter": _Kind(lambda x: [dict(x)], lambda module, x: module.Counter(x)),
    "collections.OrderedDict": _Kind(lambda x: [dict(x)], lambda module, x: module.OrderedDict(x)),
    "collections.namedtuple": _Kind(
        lambda x: [fields(x)], lambda _, parts: named_tuple(tuple(parts))(*parts.values())
    ),
    "decimal.Decimal": _as_text(decimal.Decimal),
    "fractions.Fraction": _as_text(fractions.Fraction),
    "pathlib.PurePath": _as_text(pathlib.Path),
    "datetime.date": _as_text(datetime.date.fromisoformat),
    "datetime.time": _as_text(datetime.time.fromisoformat),
    "datetime.datetime": _as_text(datetime.datetime.fromisoformat),
    "datetime.timedelta": _Kind(
        lambda x: [x.days, x.seconds, x.microseconds], lambda module, *x: module.timedelta(*x)
    ),
    "numpy.generic": _Kind(lambda x: [np.asarray(x)], lambda _, array: array[()]),
    "numpy.ndarray": _Kind(lambda x: [x.shape, list(x.flat)], _objects),
    "numpy.MaskedConstant": _Kind(lambda _: [], lambda numpy: numpy.ma.masked),
    "numpy.MaskedArray": _Kind(
        lambda x: [x.data, np.ma.getmaskarray(x)], lambda numpy, *x: numpy.ma.MaskedArray(*x)
    ),
    "pandas.NAType": _Kind(lambda _: [], lambda pandas: pandas.NA),
    "pandas.NaTType": _Kind(lambda _: [], lambda pandas: pandas.NaT),
    "pandas.Timestamp": _Kind(lambda x: [x.asm8, _zone(x)], _timestamp),
    "pandas.Timedelta": _Kind(lambda x: [x.asm8], lambda pandas, x: pandas.Timedelta(x)),
    "pandas.Period": _Kind(lambda x: [str(x), x.freqstr], lambda pandas, *x: pandas.Period(*x)),
    "pandas.Interval": _Kind(
        lambda x: [x.left, x.right, x.closed], lambda pandas, *x: pandas.Interval(*x)
    ),
    "pandas.Categorical": _Kind(
        lambda x: [x.codes, x.categories, x.ordered],
        lambda pandas, *x: pandas.Categorical.from_codes(*x),
    ),
    "pandas.ExtensionArray": _Kind(
        lambda x: [x.tolist(), _type_name(x.dtype)], lambda pandas, *x: pandas.array(*x)
    ),
    "pandas.RangeIndex": _Kind(
        lambda x: [x.start, x.stop, x.step, x.name],
        lambda pandas, *x: pandas.RangeIndex(*x[:3], name=x[3]),
    ),
    "pandas.MultiIndex": _Kind(
        lambda x: [list(x.levels), list(map(np.asarray, x.codes)), list(x.names)],
        lambda pandas, levels, codes, names: pandas.MultiIndex(levels, codes, names=names),
    ),
    "pandas.Index": _Kind(
        lambda x: [_column(x), x.name, x.freqstr if x.dtype.kind in "Mm" else None], _index
    ),
    "pandas.Series": _Kind(
        lambda x: [_column(x), x.index, x.name],
        lambda pandas, values, index, name: pandas.Series(values, index, values.dtype, name),
    ),
    "pandas.DataFrame": _Kind(
        lambda x: [x.index, x.columns, [_column(column) for _, column in x.items()], x.attrs],
        _frame,
    ),
    "polars.DataFrame": _Kind(
        lambda x: [{column.name: column.to_numpy() for column in x}],
        lambda polars, columns: polars.DataFrame(columns),
    ),
    "xarray.DataArray": _Kind(
        lambda x: [x.to_numpy(), _variables(x.coords), x.dims, x.name, x.attrs],
        lambda xarray, *x: xarray.DataArray(*x),
    ),
    "xarray.Dataset": _Kind(
        lambda x: [_variables(x.data_vars), _variables(x.coords), x.attrs],
        lambda xarray, *x: xarray.Dataset(*x),
    ),
}


def _type_name(dtype: Any) -> str:
    from pandas.api.types import pandas_dtype

    with contextlib.suppress(TypeError):
        if pandas_dtype(str(dtype)) == dtype:
            return str(dtype)
    raise TypeError(f"A file cannot hold the type {dtype}.")


def stored(value: Any) -> Any:
    """A tree of arrays. A plain array stays as it is."""
    if _is_plain(value):
        return value
    pools: dict[Any, list[np.ndarray]] = {}
    ends: dict[Any, int] = {}

    def encoded(x: Any) -> Any:
        if type(x) in (bool, int, float, str, type(None)):
            return x
        if _is_plain(x):
            x = np.asarray(x)
            pools.setdefault(x.dtype, []).append(x.ravel())
            ends[x.dtype] = ends.get(x.dtype, 0) + x.size
            return ["array", list(pools).index(x.dtype), ends[x.dtype] - x.size, x.shape]
        name = _kind_of(x)
        try:
            return [name, *map(encoded, _KINDS[name].parts(x))]
        except TypeError as error:
            if name != "pandas.DataFrame":
                raise
            bad = [label for label, column in x.items() if not can_store(column)]
            raise TypeError(f"{error} It is in the columns {bad}.") from None

    text = json.dumps(encoded(value)).encode()
    return {_KEY: [np.frombuffer(text, np.uint8), *map(np.concatenate, pools.values())]}


def _is_plain(x: Any) -> bool:
    is_array = isinstance(x, np.ndarray | jax.Array) and not isinstance(x, np.ma.MaskedArray)
    return is_array and not x.dtype.hasobject


def _kind_of(x: Any) -> str:
    if dataclasses.is_dataclass(x) or (isinstance(x, tuple) and hasattr(x, "_fields")):
        return "collections.namedtuple"
    for cls in type(x).__mro__:
        if (name := f"{cls.__module__.partition('.')[0]}.{cls.__name__}") in _KINDS:
            return name
    raise TypeError(
        f"A file cannot hold the type {type(x).__name__}. Give numbers, text, arrays or tables."
    )


def can_store(value: Any) -> bool:
    try:
        stored(value)
    except TypeError:
        return False
    return True


def restored(tree: Any) -> Any:
    """With each value that was `stored` in it."""

    def is_value(node: Any) -> bool:
        return isinstance(node, dict) and len(node) == 1 and next(iter(node)) in (_KEY, *_OLD_KEYS)

    def value(node: Any) -> Any:
        return _value(*next(iter(node.items()))) if is_value(node) else node

    return jax.tree.map(value, tree, is_leaf=is_value)


def _value(key: str, arrays: Any) -> Any:
    if key != _KEY:
        return _from_version_2(key, *arrays)

    def decoded(x: Any) -> Any:
        if not isinstance(x, list):
            return x
        name, *parts = x
        if name == "array":
            pool, start, shape = parts
            return arrays[1 + pool][start : start + math.prod(shape)].reshape(shape)
        build = _KINDS[name].build  # Before the import, so that a file cannot name any module.
        return build(import_module(name.partition(".")[0]), *map(decoded, parts))

    return decoded(json.loads(arrays[0].tobytes()))


def _from_version_2(kind: str, rows: Any, names: Any, columns: Any) -> Any:
    import pandas

    frame = pandas.DataFrame(dict(enumerate(columns)), rows).set_axis(names.tolist(), axis=1)
    return frame if kind == _OLD_KEYS[0] else frame.iloc[:, 0].rename(names.tolist()[0] or None)
