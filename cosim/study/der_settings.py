"""EPRI's common file format for DER settings, as parameters for ``ieee1547``."""

import math
import re
from pathlib import Path
from typing import Any

from cosim.study.findings import Findings
from grid.errors import InputError, listing
from grid.sheets.cells import WORKBOOKS, Sheet, read_csv, read_workbook
from grid.sheets.numbers import is_number

_NOT_MODELLED = {
    "AP_LIMIT_ENABLE": "active power limit",
    "CONST_PF_MODE_ENABLE": "constant power factor",
    "CONST_Q_MODE_ENABLE": "constant reactive power",
    "ES_PERMIT_SERVICE": "enter service",
    "MC_ENABLE": "momentary cessation",
    "PV_MODE_ENABLE": "Volt/Watt",
    "QP_MODE_ENABLE": "Watt/VAR",
    "QV_VREF_AUTO_MODE": "autonomous reference voltage",
}
_ALWAYS_ON = {
    r"[OU]V\d_TRIP": "voltage trips",
    r"[OU]F\d_TRIP": "frequency trips",
    "PF_K": "frequency droop",
}


class _Settings:
    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        self.rows: dict[str, int] = {}
        for k, row in enumerate(sheet.rows):
            name = re.sub(r"-(AS|SS)$", "", str(row[0]).upper())
            if len(row) < 2 or row[1] == "":
                continue
            first = self.rows.setdefault(name, k)
            if name.startswith("QV_") and sheet.rows[first][1] != row[1]:
                raise InputError(f"{sheet.place(k)} sets {name} again, differently. Keep one.")
            if name.startswith("QV_") and sheet.delimiter == "," and any(map(is_number, row[2:3])):
                raise InputError(f"{sheet.place(k)}: write {name} with a decimal point.")

    def word(self, name: str) -> str:
        return str(self.sheet.rows[self.rows[name]][1]).upper() if name in self.rows else ""

    def enabled(self, name: str) -> bool:
        if (word := self.word(name)) not in ("ENABLED", "DISABLED", "TRUE", "FALSE", "1", "0", ""):
            place = self.sheet.place(self.rows[name])
            raise InputError(f'{place}: {name} should be ENABLED or DISABLED, not "{word}".')
        return word in ("ENABLED", "TRUE", "1")

    def number(self, name: str) -> float:
        if name not in self.rows:
            return math.nan
        row = self.sheet.part(self.rows[name], self.rows[name] + 1)
        return float(row.numbers(1, name)[0])


def read_settings(path: Path, findings: Findings) -> dict[str, Any]:
    if path.suffix.lower() in WORKBOOKS:
        sheet = next(iter(read_workbook(path, "control").values()), Sheet(path.name, [], []))
    else:
        sheet = read_csv(path, "control")
    if any([str(cell).upper() for cell in row[:2]] == ["VALUE", "PARAMETER"] for row in sheet.rows):
        sheet.rows = [[row[1], row[0], *row[2:]] for row in sheet.rows]
    if sheet.delimiter == ";" and len(sheet.rows[0]) > 1:
        values = [row[1] for row in sheet.rows if row[0].upper().startswith("QV_")]
        sheet.decimal = "," if "," in "".join(values) else "."
    file = _Settings(sheet)
    if "QV_MODE_ENABLE" not in file.rows:
        raise InputError(
            f"{path.name} has no row QV_MODE_ENABLE. A DER settings file has the columns "
            "PARAMETER and VALUE."
        )
    params: dict[str, Any] = {"enabled": file.enabled("QV_MODE_ENABLE")}
    if category := file.word("NP_NORMAL_OP_CAT"):
        params["category"] = category.removeprefix("CAT_")
    names = [f"QV_CURVE_{axis}{k}" for k in range(1, 5) for axis in "VQ"]
    values = [file.number(name) for name in names]
    if missing := [n for n, value in zip(names, values, strict=True) if math.isnan(value)]:
        if len(missing) < len(names):
            raise InputError(f"{path.name} gives part of a curve. Add {listing(missing, 8)}.")
        findings.notes.append(f"{path.name} gives no curve, so its category's default is used.")
    else:
        params["points"] = [values[k : k + 2] for k in range(0, 8, 2)]
    for name, parameter in (("QV_OLRT", "response_time_s"), ("QV_VREF", "v_ref_pu")):
        if not math.isnan(value := file.number(name)):
            params[parameter] = value

    if not params["enabled"]:
        findings.warnings.append(
            f"{path.name} has Volt/VAR disabled (QV_MODE_ENABLE), so q stays 0 unless the "
            "scenario sets enabled = true beside settings_file."
        )
    others = [words for name, words in _NOT_MODELLED.items() if file.enabled(name)]
    others += [w for start, w in _ALWAYS_ON.items() if any(re.match(start, n) for n in file.rows)]
    if others:
        findings.warnings.append(f"{path.name} enables what is not modelled: {', '.join(others)}.")
    findings.notes.append(f"The ratings in {path.name} are not used: each inverter keeps its own.")
    return params
