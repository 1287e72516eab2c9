"""Which points lie near which, in time and memory that grow with the pairs that do."""

import itertools
from collections.abc import Iterator

import numpy as np

_GRID_AXES, _MOST_CELLS = 3, 2**20  # so that a cell's number fits in 64 bits


def near_pairs(
    points: np.ndarray, others: np.ndarray, reach: float, period: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For pairs nearer than `reach`: the point, the other and their distance, in the points' order.

    Positions are rows. An axis wraps round at its `period`, unless that is infinite.
    """
    found = []
    for own, other in _in_adjacent_cells(points, others, reach, period):
        gaps = np.abs(points[own] - others[other]) % period
        distance = np.linalg.norm(np.minimum(gaps, period - gaps), axis=1)
        found.append([part[distance < reach] for part in (own, other, distance)])
    own, other, distance = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((other, own))
    return own[order], other[order], distance[order]


def _in_adjacent_cells(
    points: np.ndarray, others: np.ndarray, reach: float, period: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Cells are at least `reach` wide, so these include every pair that is near."""
    cells, shape = _grid(np.vstack([points, others]), reach, period)
    numbers = np.ravel_multi_index(tuple(cells[len(points) :].T), shape)
    order = np.argsort(numbers)
    for shift in itertools.product(*({-1 % size, 0, 1 % size} for size in shape)):
        wanted = np.ravel_multi_index(tuple((cells[: len(points)] + shift).T), shape, mode="wrap")
        first, last = (np.searchsorted(numbers[order], wanted, s) for s in ("left", "right"))
        own = np.repeat(np.arange(len(points)), last - first)
        yield own, order[first[own] + places_in_runs(own)]


def _grid(points: np.ndarray, reach: float, period: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Each point's cell along the longest axes, and the number of cells along those."""
    points = (points - points.min(axis=0)) % period
    lengths = np.where(np.isfinite(period), period, np.maximum(points.max(axis=0), reach))
    axes = np.argsort(-lengths)[:_GRID_AXES]
    shape = np.clip(lengths[axes] // reach, 1, _MOST_CELLS).astype(np.int64)
    cells = (points[:, axes] / lengths[axes] * shape).astype(np.int64)
    return np.minimum(cells, shape - 1), shape.tolist()


def places_in_runs(ordered: np.ndarray) -> np.ndarray:
    """For each entry of a sorted array, how many equal ones come before it."""
    return np.arange(len(ordered)) - np.searchsorted(ordered, ordered)
