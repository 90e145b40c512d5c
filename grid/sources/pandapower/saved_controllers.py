"""A network's controllers as plain data. Loading a file's own would import the classes it names."""

import json
from typing import Any, NamedTuple

import pandas as pd


class SavedController(NamedTuple):
    kind: str
    attributes: dict[str, Any]
    level: str = "0"


def of_objects(table: pd.DataFrame) -> list[SavedController]:
    rows = table[table.in_service.astype(bool)].to_dict("records")
    return [
        SavedController(type(row["object"]).__name__, dict(vars(row["object"])), _level(row))
        for row in rows
    ]


def of_json(table: Any) -> list[SavedController]:
    rows = _plain(table)
    if "columns" in rows:
        return of_texts(pd.DataFrame(rows["data"], columns=rows["columns"]))
    return of_texts(pd.DataFrame(rows))


def of_texts(table: pd.DataFrame) -> list[SavedController]:
    found = []
    for row in table.to_dict("records"):
        if row.get("in_service", True):
            saved = _parsed(row.get("object", row.get("controller")))
            saved = saved if isinstance(saved, dict) else {}
            attributes = _plain(saved)
            attributes = attributes if isinstance(attributes, dict) else {}
            plain = {key: _plain(value) for key, value in attributes.items()}
            found.append(
                SavedController(str(saved.get("_class", "unreadable")), plain, _level(row))
            )
    return found


def _level(row: dict[Any, Any]) -> str:
    return str(row.get("level", 0)).removesuffix(".0")


def _parsed(value: Any) -> Any:
    try:
        return json.loads(value) if isinstance(value, str) else value
    except ValueError:
        return value


def _plain(value: Any) -> Any:
    """Without the wrapper in which pandapower saves an object or a NumPy value."""
    if isinstance(value, dict) and (keys := {"_object", "_state"} & set(value)):
        value = _parsed(value[min(keys)])
    return [_plain(item) for item in value] if isinstance(value, list) else value
