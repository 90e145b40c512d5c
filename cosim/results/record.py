"""A run's summary, traces and tables."""

import os
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import pandas as pd

from cosim.errors import ScenarioError
from cosim.results import folder as on_disk
from cosim.results import killed
from cosim.results.ending import was_killed
from cosim.results.migration import NO_BRANCHES, upgraded_table
from cosim.results.spreadsheet import write_csv
from cosim.scenario.saving import to_toml


class Record:
    """The data of a `cosim.Result`, from which its words and pictures are made."""

    def __init__(
        self,
        summary: dict[str, Any],
        folder: Path | None,
        frames: dict[str, pd.DataFrame] | None = None,
        tables: dict[str, Any] | None = None,
    ) -> None:
        self.summary, self.folder = summary, folder
        self._frames, self._tables = frames or {}, tables
        self._edition = on_disk.edition(folder) if folder else None

    @classmethod
    def saved_in(cls, folder: str | os.PathLike[str]) -> Self:
        path = Path(folder).absolute()
        record = cls({}, path)
        with record._own_folder():
            summary = on_disk.read_summary(path)
            record.summary = (
                killed.summary_so_far(summary, path) if was_killed(summary) else summary
            )
        return record

    @contextmanager
    def _own_folder(self) -> Iterator[Path]:
        """To read from. The check comes afterwards, so that no replacement can slip in between."""
        assert self.folder is not None
        try:
            yield self.folder
        finally:
            if on_disk.edition(self.folder) != self._edition:
                raise ScenarioError(
                    f"{self.folder} was written again or removed since this result was opened. "
                    "Open it anew with cosim.load. To keep both, give each run its own folder."
                )

    def _table(self, name: str) -> pd.DataFrame:
        if name not in self._frames:
            read = killed.table_so_far if was_killed(self.summary) else on_disk.read_table
            with self._own_folder() as folder:
                table = read(folder, name)
            self._frames[name] = upgraded_table(name, table)
        return self._frames[name]

    def _trace(self, name: str) -> pd.DataFrame:
        if name not in self.summary["traces"]:
            raise ScenarioError(f'{name} was not recorded. Add "{name}" to record.traces.')
        if (frame := self._table(name)).index.name != "time_s":
            frame = self._frames[name] = frame.set_index("time_s")
        return frame

    @property
    def v_pu(self) -> pd.DataFrame:
        """Each inverter's true voltage, without measurement noise. NaN on a dead bus."""
        return self._trace("v_pu")

    @property
    def q_mvar(self) -> pd.DataFrame:
        """Each inverter's reactive power in force."""
        return self._trace("q_mvar")

    @property
    def q_min_mvar(self) -> pd.DataFrame:
        """The lower end of each inverter's Ω."""
        is_first_format = self.summary["format_version"] == 1
        return -self.q_max_mvar if is_first_format else self._trace("q_min_mvar")

    @property
    def q_max_mvar(self) -> pd.DataFrame:
        """The upper end of each inverter's Ω."""
        return self._trace("q_max_mvar")

    @property
    def p_mw(self) -> pd.DataFrame:
        return self._trace("p_mw")

    @property
    def soc(self) -> pd.DataFrame:
        """Each battery's state of charge as the step begins, from 0 to 1."""
        return self._trace_if("soc", self.inverters.battery_mwh.any())

    @property
    def battery_mw(self) -> pd.DataFrame:
        """Positive while it discharges. It is part of its inverter's `p_mw`."""
        return self._trace_if("battery_mw", self.inverters.battery_mwh.any())

    @property
    def export_mw(self) -> pd.DataFrame:
        """At the meter of each inverter with an export limit or a battery: p less the load."""
        own = self.inverters
        return self._trace_if(
            "export_mw", own.battery_mwh.any() or own.export_limit_mw.notna().any()
        )

    @property
    def v_uncontrolled_pu(self) -> pd.DataFrame:
        """Each inverter's voltage at the same tick, with each q at 0 or as the network gives it."""
        return self._trace("v_uncontrolled_pu")

    @property
    def bus_v_pu(self) -> pd.DataFrame:
        """A column per bus, as the user's file numbers it: the mean of its service voltages."""
        buses, trace = self._table("buses"), self._trace("bus_v_pu")
        numbered = buses.bus[buses.numbered] if len(buses) else filter(str.isdecimal, trace)
        return trace.rename(columns={bus: int(bus) for bus in numbered})

    @property
    def phase_v_pu(self) -> pd.DataFrame:
        """A column per bus and phase, as "675.1", to ground. Alike on a balanced feeder."""
        if self.summary["phases"] == 3:
            return self._trace("phase_v_pu")
        by_bus = self._trace("bus_v_pu")
        titles = [f"{bus}.{phase}" for bus in by_bus for phase in (1, 2, 3)]
        return by_bus[by_bus.columns.repeat(3)].set_axis(titles, axis=1)

    @property
    def service_v_pu(self) -> pd.DataFrame:
        """What the limits apply to: `phase_v_pu`, or as "701.1.2" between two conductors."""
        if self.summary["service_is_phase"]:
            return self.phase_v_pu
        return self._trace("service_v_pu")

    @property
    def taps(self) -> pd.DataFrame:
        """Each regulator's tap number."""
        return self._positions("taps", "tap")

    @property
    def capacitors(self) -> pd.DataFrame:
        """The steps in service, for each capacitor control."""
        return self._positions("capacitors", "capacitor")

    def _positions(self, name: str, kind: str) -> pd.DataFrame:
        return self._trace_if(name, self.summary["with_control"][f"{kind}_operations_by_device"])

    def _trace_if(self, name: str, is_any: object) -> pd.DataFrame:
        """Without columns, where the run had nothing of its kind."""
        if is_any or name in self.summary["traces"]:
            return self._trace(name)
        if traces := self.summary["traces"]:
            return self._trace(traces[0]).iloc[:, :0]
        return pd.DataFrame(index=pd.Index([], float, name="time_s"))

    @property
    def losses_mw(self) -> pd.Series:
        return self._trace("losses_mw")["losses_mw"]

    @property
    def substation_mw(self) -> pd.Series:
        """What all substations give to the feeder. Negative is a reverse flow."""
        return self._trace("substation_mw")["substation_mw"]

    @property
    def substation_mvar(self) -> pd.Series:
        return self._trace("substation_mvar")["substation_mvar"]

    @property
    def loading_percent(self) -> pd.DataFrame:
        """A column per rated line and transformer, if ``record.traces`` names it."""
        return self._trace("loading_percent")

    @property
    def branches(self) -> pd.DataFrame:
        """Each line's and transformer's highest loading. NaN if it is unrated."""
        if self.summary["format_version"] <= 2:
            return pd.DataFrame(columns=NO_BRANCHES).set_index("name")
        table, labels = self._table("branches").set_index("name"), self._table("buses").bus
        return table.assign(**{end: table[end].map(labels) for end in ("from_bus", "to_bus")})

    @property
    def objective(self) -> pd.Series:
        """The paper's F(q(t)), on the linear model."""
        return self._trace("objective")["objective"]

    @property
    def inverters(self) -> pd.DataFrame:
        """Each inverter's settings, with any "auto" as a number, and its totals."""
        return (
            self._table("inverters").drop(columns=["curve_v_pu", "curve_q_mvar"]).set_index("name")
        )

    @property
    def scenario(self) -> dict[str, Any]:
        """The scenario with its defaults filled in. Paths count from the folder, if it has one."""
        return tomllib.loads(self._scenario_text())

    def _scenario_text(self) -> str:
        if self.folder is None:
            return to_toml(self._tables or {}, None)
        try:
            with self._own_folder() as folder:
                return on_disk.locate(folder, on_disk.SCENARIO).read_text("utf-8-sig")
        except (OSError, ValueError):
            raise ScenarioError(f"{self.folder} has lost its scenario.toml. Restore it.") from None

    def to_csv(self, folder: str | os.PathLike[str]) -> None:
        """Write each trace and the inverters as CSV, with names that no spreadsheet will run."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        for name in self.summary["traces"]:
            write_csv(self._trace(name).reset_index(), Path(folder, f"{name}.csv"))
        write_csv(self.inverters.reset_index(), Path(folder, "inverters.csv"))
        if self.summary["branches_rated"]:
            write_csv(self.branches.reset_index(), Path(folder, "branches.csv"))
