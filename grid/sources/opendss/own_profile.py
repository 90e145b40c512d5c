"""What OpenDSS says of the elements over time, as the profile that came with a feeder."""

from collections.abc import Mapping

import numpy as np

from grid.model.devices import Device
from grid.model.elements import Element, Follows, Generator, OwnProfile
from grid.profiles.series import Profile
from grid.sources.opendss.bench import OFFERED, P, Q
from grid.sources.opendss.series import Series, Table

_NAME = "the script's shapes"
_MEGA_PER_KILO = 1e-3


def own_profile(
    series: Series, elements: Mapping[str, Element], sources: Mapping[str, tuple[Device, float]]
) -> OwnProfile:
    """Both go by their class and name. ``sources`` come with their volts at 1 p.u."""
    length = Profile(_NAME, np.zeros(1), np.ones((1, 1)), ["steady"], series.longest_s)
    length.period_s = series.longest_s
    profiles, titles = [length], dict[str, list[str]]()
    for table in series.tables:
        columns: dict[str, np.ndarray] = {}
        for k, name in enumerate(table.elements):
            values = table.values[:, k] / (sources[name][1] if name in sources else 1)
            titles[name] = _add_columns(name, values, columns)
        profiles.append(_profile(table, columns))
    followers = {
        elements[name]: _follows(elements[name], titles[asked], size)
        for name, (asked, size) in series.alike.items()
        if name in elements
    }
    own = OwnProfile(profiles, followers)
    own.sources = {
        device: titles[name][P] for name, (device, _) in sources.items() if name in titles
    }
    steps_s = {name: _finest_step_s(table) for table in series.tables for name in table.elements}
    own.remembering = {
        name: steps_s[series.alike[name].asked]
        for name, panels in series.panels.items()
        if panels.remembers
    }
    own.right_until_s = min((t.period_s for t in series.tables if not t.repeats), default=np.inf)
    return own


def _finest_step_s(table: Table) -> float:
    gaps_s = np.diff(table.time_s, append=table.period_s).round(3)
    return 1.0 if table.is_sloped else float(gaps_s[1:].min(where=gaps_s[1:] > 0, initial=np.inf))


def _add_columns(name: str, values: np.ndarray, columns: dict[str, np.ndarray]) -> list[str]:
    """The titles for P, Q and what is offered. Those that are P over again share its column."""
    titles = []
    for quantity, ending in ((P, ""), (Q, " q"), (OFFERED, " offered")):
        is_p = np.allclose(values[:, quantity], values[:, P], rtol=1e-10, atol=0)
        titles.append(name if is_p else name + ending)
        columns.setdefault(titles[-1], values[:, quantity])
    return titles


def _profile(table: Table, columns: dict[str, np.ndarray]) -> Profile:
    return Profile(
        _NAME,
        table.time_s,
        np.stack(list(columns.values()), axis=1),
        list(columns),
        table.period_s - table.time_s[-1],
        interpolate=table.is_sloped,
        period_s=table.period_s,
    )


def _follows(element: Element, titles: list[str], size: complex) -> Follows:
    size *= _MEGA_PER_KILO
    s_mva = size if element.q_varies else complex(size.real, element.s_mva.imag)
    offered = titles[OFFERED] if isinstance(element, Generator) else None
    return Follows(titles[P], titles[Q], s_mva, offered)
