"""MATLAB's values, in the form that mat-io writes."""

import numpy as np


def stored(value):
    if isinstance(value, bool):
        return np.array([[value]])
    if isinstance(value, str):
        return np.array([value])
    if isinstance(value, dict):
        record = np.empty((1, 1), dtype=[(name, object) for name in value])
        record[0, 0] = tuple(map(stored, value.values()))
        return record
    return np.array(value, dtype=float, ndmin=2) if isinstance(value, list | int | float) else value


def instance(kind, **properties):
    from matio.utils.matclass import MatlabOpaque

    return MatlabOpaque({k: stored(v) for k, v in properties.items()}, kind)


def cells(*entries, shape=(1, -1)):
    array = np.empty(len(entries), dtype=object)
    for i, entry in enumerate(entries):
        array[i] = stored(entry)
    return array.reshape(shape)


def none(rows=0, columns=0):
    return np.zeros((rows, columns))
