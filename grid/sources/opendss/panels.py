"""What a PVSystem's panels and inverter make of the sun."""

from typing import NamedTuple

import numpy as np

from grid.errors import InputError
from grid.sources.opendss.engine import Engine


class XyCurve(NamedTuple):
    """Straight lines through its points, and on beyond the ends."""

    x: np.ndarray
    y: np.ndarray

    def __call__(self, at: np.ndarray) -> np.ndarray:
        if len(self.x) < 2:
            return np.full(np.shape(at), self.y[0])
        k = np.clip(np.searchsorted(self.x, at) - 1, 0, len(self.x) - 2)
        return self.y[k] + (at - self.x[k]) * (np.diff(self.y) / np.diff(self.x))[k]


def xy_curve(engine: Engine, name: str) -> XyCurve:
    """Without a name, 1 everywhere."""
    if not name:
        return XyCurve(np.ones(1), np.ones(1))
    curves = engine.dss.XYCurves
    curves.Name(name)
    if not curves.Npts():
        raise InputError(f"XYCurve.{name} has no points. Give it npts, xarray and yarray.")
    return XyCurve(np.array(curves.XArray()), np.array(curves.YArray()))


class Panels(NamedTuple):
    peak_kw: float
    irradiance: float
    temperature: float
    rating_kva: float
    most_kw: float
    cut_in_kw: float
    cut_out_kw: float
    by_temperature: XyCurve
    efficiency: XyCurve

    def output_mw(self, sun: np.ndarray, temperature: np.ndarray) -> np.ndarray:
        """For the samples of a shape in turn, since the cut-in may lie above the cut-out."""
        direct_kw = self.peak_kw * self.irradiance * sun * self.by_temperature(temperature)
        decides = (direct_kw < self.cut_out_kw) | (direct_kw >= self.cut_in_kw)
        last_decision = np.maximum.accumulate(np.where(decides, np.arange(len(sun)), 0))
        is_on = direct_kw[last_decision] >= self.cut_out_kw
        output_kw = np.minimum(
            direct_kw * self.efficiency(direct_kw / self.rating_kva), self.most_kw
        )
        return np.asarray(1e-3 * output_kw * is_on)

    @property
    def snapshot_mw(self) -> float:
        return float(self.output_mw(np.ones(1), np.array([self.temperature]))[0])


def read_panels(engine: Engine) -> Panels:
    """Of the active PVSystem."""
    peak_kw, rating_kva = engine.number("pmpp"), engine.number("kva")
    curves = engine.text("p-tcurve"), engine.text("effcurve")
    return Panels(
        peak_kw=peak_kw,
        irradiance=engine.number("irradiance"),
        temperature=engine.number("temperature"),
        rating_kva=rating_kva,
        most_kw=peak_kw * engine.number("%pmpp") / 100,
        cut_in_kw=rating_kva * engine.number("%cutin") / 100,
        cut_out_kw=rating_kva * engine.number("%cutout") / 100,
        by_temperature=xy_curve(engine, curves[0]),
        efficiency=xy_curve(engine, curves[1]),
    )
