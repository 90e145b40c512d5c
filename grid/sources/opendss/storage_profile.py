"""The dispatch of a script's Storage over one run, as a profile that came with the feeder."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from grid.errors import listing
from grid.model.elements import Element, Follows, OwnProfile
from grid.profiles.series import Profile
from grid.sources.opendss import disk_cache
from grid.sources.opendss.dispatch import dispatch_step_s, dispatch_times, read_dispatch

_MEGA_PER_KILO = 1e-3 * (1 + 1j)
_ENDINGS = ("", " q", " offered")


def storage_profile(
    path: Path, kind: str, stores: Mapping[str, Element], start_s: float, step_s: float, steps: int
) -> OwnProfile:
    """``stores`` go by their class and name."""
    window = start_s, steps * step_s, dispatch_step_s(step_s, steps)
    found = disk_cache.ask(read_dispatch, path, kind, *window)
    titles = [[f"storage.{name}{ending}" for ending in _ENDINGS] for name in found.names]
    values = np.stack([found.kva.real, found.kva.imag, found.offered_kw], axis=2)
    columns = [title for own in titles for title in own]
    time_s = dispatch_times(*window)
    profile = Profile(
        "the script's Storage", time_s, values.reshape(len(values), -1), columns, window[2]
    )
    own = OwnProfile(
        [profile], {stores[p]: Follows(p, q, _MEGA_PER_KILO, offered) for p, q, offered in titles}
    )
    own.notes.append(
        f"The power of {listing(stores)} is that of OpenDSS's own time series, in steps of "
        f"{window[2]:g} s. This dispatch does not answer our inverters, or the scenario's scales "
        "and events."
    )
    if found.unsolved:
        own.warnings.append(
            f"In {found.unsolved:,} of the {len(time_s):,} steps that dispatch {listing(stores)}, "
            "OpenDSS does not come to rest. Raise the script's MaxControlIter."
        )
    return own
