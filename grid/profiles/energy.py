"""A profile of energy on a run's ticks. Each tick gets the mean power of its step."""

from dataclasses import replace

import numpy as np

from grid.profiles.series import Profile
from grid.units import ROUNDING_S


def on_ticks(profile: Profile, offset_s: float, step_s: float) -> Profile:
    """The same energy, for a run whose ticks fall at ``offset_s`` and whole steps from it.

    Where the profile is to be interpolated, each interval's energy still stays within it.
    """
    edges = np.r_[profile.time_s - offset_s, profile.end_s - offset_s] / step_s
    is_on_tick = np.abs(edges - edges.round()) * step_s <= ROUNDING_S
    if is_on_tick.all() and not profile.interpolate:
        return profile
    edges = np.where(is_on_tick, edges.round(), edges)
    left = right = profile.values
    if profile.interpolate:
        edges, left, right = _sloped(edges, profile.values)
    near = [np.floor(edges), np.ceil(edges), *[np.floor(edges) - 1] * profile.interpolate]
    ticks = np.unique(np.concatenate(near))
    ticks = ticks[(ticks >= np.floor(edges[0])) & (ticks < edges[-1])]
    last_s = (np.ceil(edges[-1]) - ticks[-1]) * step_s
    values = _means(ticks, edges, left, right)
    return replace(profile, time_s=offset_s + ticks * step_s, values=values, interval_s=last_s)


def summed(profile: Profile, offset_s: float, step_s: float, ticks: range) -> np.ndarray:
    """What these ticks of a profile from `on_ticks` add up to: each column, times seconds."""
    samples = ((profile.time_s - offset_s) / step_s).round()
    firsts = np.r_[ticks.start, samples[(samples > ticks.start) & (samples < ticks.stop)]]
    lasts = np.r_[firsts[1:], ticks.stop] - 1
    ends = profile.at(offset_s + firsts * step_s) + profile.at(offset_s + lasts * step_s)
    return np.asarray((lasts - firsts + 1) * step_s @ ends / 2)


def _sloped(edges: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Two straight pieces for each interval, which keep its mean: their edges and end values.

    Intervals meet at the harmonic mean of the two, which is zero beside a zero. One that would
    then leave the range of all the means is flattened until it does not.
    """
    before, after = np.r_[means[:1], means], np.r_[means, means[-1:]]
    product, joints = before * after, np.zeros(before.shape)
    np.divide(2 * product, before + after, out=joints, where=product > 0)
    first, last = joints[:-1] - means, joints[1:] - means
    swings = np.array([first, -(first + last) / 2, last])
    room = np.where(swings > 0, means.max(axis=0) - means, means.min(axis=0) - means)
    share = np.divide(room, swings, out=np.ones(swings.shape), where=swings != 0)
    knots = (means + swings * share.min(axis=0).clip(max=1)).swapaxes(0, 1)
    halves = np.interp(np.arange(2 * len(edges) - 1) / 2, np.arange(len(edges)), edges)
    shape = -1, means.shape[1]
    return halves, knots[:, :2].reshape(shape), knots[:, 1:].reshape(shape)


def _means(ticks: np.ndarray, edges: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """From each tick to the next, of straight pieces between ``edges`` and zero beyond."""
    lengths = np.diff(edges)[:, None]
    counted = np.cumsum(lengths * (left + right) / 2, axis=0)

    def piece(at: np.ndarray) -> np.ndarray:
        return np.asarray(np.searchsorted(edges, at, "right") - 1).clip(0, len(left) - 1)

    def value(k: np.ndarray, at: np.ndarray) -> np.ndarray:
        return np.asarray(left[k] + (right[k] - left[k]) * (at - edges[k])[:, None] / lengths[k])

    def counted_by(at: np.ndarray) -> np.ndarray:
        k = piece(at := at.clip(edges[0], edges[-1]))
        return np.asarray(counted[k] - (edges[k + 1] - at)[:, None] * (value(k, at) + right[k]) / 2)

    # Within one piece no sums are needed, so that a steady power stays steady to the last digit.
    means = value(k := piece(ticks), ticks + 0.5)
    across = (ticks < edges[k]) | (ticks + 1 > edges[k + 1])
    means[across] = counted_by(ticks[across] + 1) - counted_by(ticks[across])
    return np.asarray(means.clip(min=np.minimum(left.min(axis=0), 0)))
