"""The ways in which data reach the likelihood, and the choice between them.

`Trialwise` is the general one. The accelerators give the same numbers sooner, for the designs that
they know. Any other design goes past them, so a new kind of term or parameter need not touch them.
"""

from __future__ import annotations

from typing import Any

from flodestat.fitting.projection import Propagator
from flodestat.fitting.sample import Batch, Sample, condensed
from flodestat.fitting.sources.anchored import Anchored
from flodestat.fitting.sources.blockwise import Blockwise
from flodestat.fitting.sources.moments import Moments
from flodestat.fitting.sources.source import Source, Weighed
from flodestat.fitting.sources.trialwise import Trialwise
from flodestat.structure.design import Design
from flodestat.structure.terms import Curve

__all__ = ["Source", "Weighed", "sources_for"]

ACCELERATORS = (Moments, Blockwise)
_KEPT_CELLS = 1 << 22  # products up to this size stay in memory between steps


def sources_for(
    design: Design, sample: Sample, anchored: bool = False
) -> list[tuple[Batch, Source]]:
    """Route each set of trials that are alike the cheapest way; return it with its first batch."""
    alike: dict[tuple[Any, ...], list[Batch]] = {}
    for batch in sample.batches:
        alike.setdefault((batch.level, batch.complete, batch.path), []).append(batch)
    shared = {batch.level: Propagator(design, batch) for batch in sample.batches if batch.complete}
    return [
        (parts[0], Anchored(design, parts) if anchored else _source(design, parts, shared))
        for parts in alike.values()
    ]


def _source(design: Design, parts: list[Batch], shared: dict[int, Propagator]) -> Source:
    propagator = shared[parts[0].level] if parts[0].complete else None
    rows, nodes = sum(len(batch.count) for batch in parts), parts[0].response.shape[1]
    complete = parts[0].complete
    way = _cheapest(design, rows, nodes) if complete else Trialwise
    if way is not Trialwise:
        return way(design, parts, propagator)
    if complete and rows > parts[0].flat().shape[1]:
        parts = condensed(parts, design)
        rows = sum(len(batch.count) for batch in parts)
    kept = rows * (design.n_effects + 1) * (design.size + (0 if complete else 4 * nodes))
    return Trialwise(design, parts, propagator, keep=kept <= _KEPT_CELLS)


def _cheapest(design: Design, rows: int, nodes: int) -> type:
    """Choose the way for complete trials."""
    known = all(type(term) is Curve for term in design.terms)
    known &= list(design.parameters.slices) == ["rates"] and not design.timings
    ways: list[Any] = [Trialwise, *(ACCELERATORS if known else ())]
    return min(ways, key=lambda way: way.cost(design, rows, nodes))
