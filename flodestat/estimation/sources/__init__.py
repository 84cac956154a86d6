"""The ways in which data reach the likelihood, and the choice between them."""

from __future__ import annotations

from flodestat.estimation.design import Design
from flodestat.estimation.sample import Batch, Sample, condensed
from flodestat.estimation.sources.base import Source, Weighed
from flodestat.estimation.sources.blockwise import Blockwise
from flodestat.estimation.sources.moments import Moments
from flodestat.estimation.sources.trialwise import Trialwise
from flodestat.estimation.terms import Curve

__all__ = ["Source", "Weighed", "sources_for"]

_MOMENT_CELLS = 1 << 24
_KEPT_CELLS = 1 << 22  # products up to this size stay in memory between steps


def sources_for(design: Design, sample: Sample) -> list[Source]:
    """Route each level's complete and incomplete trials the cheapest way."""
    alike: dict[tuple[int, bool], list[Batch]] = {}
    for batch in sample.batches:
        alike.setdefault((batch.level, batch.complete), []).append(batch)
    return [_source(design, parts) for parts in alike.values()]


def _source(design: Design, parts: list[Batch]) -> Source:
    rows, nodes = sum(len(batch.count) for batch in parts), parts[0].response.shape[1]
    complete = parts[0].complete
    way = _cheapest(design, rows, nodes) if complete else Trialwise
    if way is not Trialwise:
        return way(design, parts)
    if complete and rows > parts[0].flat().shape[1]:
        parts = condensed(parts, design)
        rows = sum(len(batch.count) for batch in parts)
    kept = rows * (design.effects.size + 1) * (design.size + (0 if complete else 4 * nodes))
    return Trialwise(design, parts, keep=kept <= _KEPT_CELLS)


def _cheapest(design: Design, rows: int, nodes: int) -> type:
    """Compare the ways' rough arithmetic for one evaluation on complete trials."""
    if not all(isinstance(term, Curve) for term in design.terms):
        return Trialwise
    costs: dict[type, float] = {Trialwise: rows * nodes * (design.size + 1) * (design.size + 200)}
    width = max((term.size for term in design.terms), default=0)
    cells = ((len(design.terms) + 1) * nodes) ** 2
    if cells <= _MOMENT_CELLS:
        costs[Moments] = 8 * nodes**3 + 2 * width * cells
    if design.dynamics.order and design.terms and 50 * cells / nodes <= 4 * _MOMENT_CELLS:
        costs[Blockwise] = 3e7 + (rows + 50) * nodes * design.size * (design.effects.size + 20)
    return min(costs, key=costs.__getitem__)
