"""Runs a script line by line, as far as it defines a feeder.

A script can also write files, open editors, run programs, load libraries and solve for a year.
OpenDSS gets only the commands that build the circuit, and copies of the data files.
"""

import contextlib
import re
from pathlib import Path

from grid.errors import InputError, listing, suggestion
from grid.sheets.text import read_bytes
from grid.sources.opendss.engine import Engine
from grid.sources.opendss.files import find_file, script_text
from grid.sources.opendss.syntax import Parameter, in_full, named, parameters, statements

_EDITING = {"new", "edit", "batchedit", "select"}
_CONTINUING = {"more", "m", "~"}
_BUILDING = {
    *("enable", "disable", "open", "close", "remove", "clear", "reset", "init", "buildy"),
    *("calcvoltagebases", "setkvbase", "setloadandgenkv", "makebuslist", "reprocessbuses"),
    *("allocateloads", "makeposseq", "reduce", "reconductor", "setbusxy", "interpolate"),
}
_WORTH_A_WARNING = {"doscmd", "distribute", "rephase", "estimate", "capacity", "obfuscate"}
"""Commands that we skip although the circuit may rest on them."""
_ACTING_OPTIONS = {
    *("editor", "demandinterval", "diverbose", "casename", "log", "recorder", "querylog"),
    *("tracecontrol", "overloadreport", "voltexceptionreport", "showexport", "showreports"),
    *("registryupdate", "dssvisualizationtool", "activeactor", "cpu", "parallel"),
    *("hour", "sec", "time", "stepsize", "h", "number", "frequency", "harmonics", "random"),
}
"""They write, start something or leave the snapshot. All others reach OpenDSS."""
_PROTECTION = ("Relay", "Recloser", "Fuse")
_USER_MODELS = {"generator": 6, "pvsystem": 3, "storage": 3}
_LIBRARIES = {"usermodel", "shaftmodel", "dynadll"}
_BINARY = {"sngfile", "dblfile"}
_DATA_FILES = {"file", "csvfile", "pqcsvfile", *_BINARY}
_NAMES_A_FILE = re.compile(r"(?i)^\s*(file|sngf\w*|dblf\w*)\s*=")
_MANY_ITERATIONS = "set maxiterations=200 maxcontroliter=200"


class Script:
    """``files`` are those that were read, also if the script fails."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._names = engine, engine.vocabulary
        self.files: dict[Path, None] = {}
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.protection: list[str] = []
        self.coordinates: dict[str, tuple[float, float]] = {}
        self._open: list[Path] = []
        self._folder, self._place = Path(), ""
        self._class, self._in_time, self._copies = "", False, 0
        self._variables: dict[str, str] = {}

    def run(self, path: Path) -> None:
        if path in self._open:
            raise InputError(f"it leads back to {path.name}, which never ends. Remove it.")
        self.files[path] = None
        self._open.append(path)
        self._folder = path.parent
        for number, line in statements(script_text(path)):
            self._place = f"{path.name}, line {number}"
            try:
                self._execute(line)
            except _PlacedError:
                raise
            except (InputError, self._engine.dss.DSSException) as error:
                what = str(error) if isinstance(error, InputError) else _in_words(error, line)
                raise _PlacedError(f"{path.name}, line {number}: {what}") from None
        self._open.pop()

    def _execute(self, line: str) -> None:
        if not (given := parameters(line)):
            return
        first, rest = given[0], given[1:]
        if first.name:  # class.element.property=value
            *owner, own = Parameter("", first.name).value.split(".")
            owner = [self._class, *owner] if len(owner) == 1 else owner
            target = [Parameter("", '"' + ".".join(owner) + '"')] if owner else []
            return self._edit(
                "edit" if owner else "more", [*target, Parameter(own, first.written), *rest]
            )
        command = in_full(first.value, self._names.commands)
        if command in _EDITING | _CONTINUING:
            self._edit(command, rest)
        elif command in ("redirect", "compile"):
            self._include(rest, stays=command == "compile")
        elif command in ("set", "solve"):
            self._set(rest)
            if command == "solve" and not self._in_time:
                self.solve()
        elif command in ("buscoords", "latlongcoords"):
            self._read_coordinates(rest, swapped=command == "latlongcoords")
        elif command == "cd" and rest:
            self._change_folder(rest[0])
        elif command == "?" and rest:  # it makes its element the one that ~ goes on with
            self._class = rest[0].value.partition(".")[0].lower()
            self._engine.run(line)
        elif command == "var":
            self._variables |= {name: given.value for name, given in ((p.name, p) for p in rest)}
            self._engine.run(line)
        elif command in _BUILDING | {"clearall"}:
            self._in_time &= not command.startswith("clear")
            self._engine.run("clear" if command == "clearall" else line)
        elif command in _WORTH_A_WARNING:
            self.warnings.append(
                f"{self._place}: {first.value} is not run, so what it would change is missing."
            )
        elif command not in self._names.commands:
            hint = suggestion(command, self._names.commands).partition("Choose")[0]
            hint = hint or "Correct it, or put ! before it."
            raise InputError(f'OpenDSS has no command "{first.value[:40]}". {hint}')

    def _edit(self, command: str, given: list[Parameter]) -> None:
        target, given = (given[:1], given[1:]) if command in _EDITING else ([], given)
        if target and "." in (name := self._expanded(target[0])):
            self._class = name.partition(".")[0].lower()
        if self._class in self._names.properties:
            given = [
                p for p in named(given, self._names.properties[self._class]) if self._is_harmless(p)
            ]
        words = [str(word) or "," for word in (*target, *map(self._with_copies, given))]
        self._engine.run(" ".join([command, *words]))
        if command == "new" and self._class == "circuit":
            self._class = "vsource"
            self._engine.run(_MANY_ITERATIONS)

    def _is_harmless(self, given: Parameter) -> bool:
        if given.name in _LIBRARIES and given.value:
            self.warnings.append(f"{self._place}: the library {given.value} is not loaded.")
        saves = given.name == "action" and not given.value.lower().startswith("n")
        return not (saves or given.name in (*_LIBRARIES, "debugtrace", "memorymapping"))

    def _with_copies(self, given: Parameter) -> Parameter:
        """With any data file that it names replaced by a plain copy in the scratch folder."""
        if given.name in _DATA_FILES:
            return Parameter(given.name, self._copy(given))
        if not _NAMES_A_FILE.match(given.value):
            return given
        file, *options = parameters(given.value)
        kind = Parameter(in_full(file.name, ["file", *_BINARY]), file.written)
        return Parameter(
            given.name, f"({kind.name}={self._copy(kind)} {' '.join(map(str, options))})"
        )

    def _copy(self, file: Parameter) -> str:
        path = find_file(self._expanded(file), self._folder)
        self.files[path] = None
        self._copies += 1
        content = read_bytes(path) if file.name in _BINARY else script_text(path).encode()
        (self._engine.scratch / f"data{self._copies}").write_bytes(content)
        return f"data{self._copies}"

    def _expanded(self, given: Parameter) -> str:
        name, dot, rest = given.value.partition(".")
        return self._variables.get(name.lower(), name) + dot + rest

    def _named_file(self, given: list[Parameter], endings: tuple[str, ...] = ("",)) -> Path:
        if not given:
            raise InputError("it names no file. Add one.")
        with contextlib.suppress(InputError):  # a name with spaces and no quotes
            return find_file(" ".join(map(self._expanded, given)), self._folder, endings)
        return find_file(self._expanded(given[0]), self._folder, endings)

    def _include(self, given: list[Parameter], stays: bool) -> None:
        folder, path = self._folder, self._named_file(given, ("", ".dss"))
        self.run(path)
        self._folder = path.parent if stays else folder

    def _change_folder(self, given: Parameter) -> None:
        """One from another machine leaves the files where they are: beside the script."""
        folder = self._folder / self._expanded(given).replace("\\", "/")
        self._folder = folder if folder.is_dir() else self._folder

    def _set(self, given: list[Parameter]) -> None:
        for option in named(given, self._names.options):
            if option.name == "mode":
                self._in_time = not "snapshot".startswith(option.value.lower())
            elif option.name == "datapath":
                self._change_folder(option)
            elif option.name in self._names.options and option.name not in _ACTING_OPTIONS:
                self._engine.run(f"set {self._with_copies(option)}")

    def solve(self) -> bool:
        """A snapshot, which may move taps. Returns whether OpenDSS and its controls converged."""
        if self._engine.dss.Basic.NumCircuits():
            self._set_aside()
        try:
            self._engine.run("solve")
        except self._engine.dss.DSSException:
            return False
        return bool(self._engine.dss.Solution.Converged())

    def _set_aside(self) -> None:
        """Protection would operate at the snapshot's load, and a library's model cannot solve."""
        engine = self._engine
        for element in [f"{kind}.{name}" for kind in _PROTECTION for name in engine.each(kind)]:
            self.protection.append(element)
            engine.tell("disable", element)
        for kind, model in _USER_MODELS.items():
            for name in [name for name in engine.each(kind) if engine.number("model") == model]:
                engine.tell("edit", f"{kind}.{name}", "model=1")
                self.warnings.append(
                    f"{kind}.{name} keeps its set power, in place of a library's model."
                )

    def _read_coordinates(self, given: list[Parameter], swapped: bool) -> None:
        try:
            path = self._named_file(given)
        except InputError:
            self.notes.append(
                f"{self._place}: the file of coordinates, {listing(given)}, is missing."
            )
            return
        self.files[path] = None
        for _, line in statements(script_text(path)):
            with contextlib.suppress(ValueError):  # a title or a comment
                bus, x, y = (part.value for part in parameters(line)[:3])
                self.coordinates[bus.lower()] = (
                    (float(y), float(x)) if swapped else (float(x), float(y))
                )


class _PlacedError(InputError):
    """It names its file and line already."""


def _in_words(error: Exception, line: str) -> str:
    text = " ".join(str(error.args[-1]).split()).rstrip(".")
    shown = line if len(line) < 100 else line[:97] + "..."
    return f"OpenDSS says: {text}. Correct the line: {shown}"
