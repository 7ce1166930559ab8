"""The benchmark cases that have a known answer, each from far too few points to plenty."""

from collections.abc import Iterable, Iterator

from benchmarks.calibration.trials import Task
from benchmarks.cases import (
    engineering,
    flows,
    materials,
    paper,
    singular,
    solids,
    sources,
    transient,
    waves,
)


def _on(*counts: int) -> list[dict]:
    return [{"points": count} for count in counts]


_PLANE, _SYSTEM, _LINE = _on(100, 600, 4000), _on(100, 400, 1500), _on(12, 40, 300)
# On a count of points, time is one more axis. With no options, an evolution takes time steps.
_EVOLVING = [*_PLANE, {}]
CASES = {
    paper.elliptic: _PLANE,
    paper.rough: _PLANE,
    paper.eikonal: _PLANE,
    paper.monge: _PLANE,
    paper.burgers: _EVOLVING,
    engineering.slab: _EVOLVING,
    engineering.advection: _on(400, 4000, 15_000),
    engineering.string: _PLANE,
    engineering.beam: _LINE,
    engineering.biharmonic: _on(60, 300, 1500),
    engineering.cube: _on(100, 600, 2000),
    engineering.helmholtz: _PLANE,
    engineering.holes: _PLANE,
    engineering.kovasznay: _SYSTEM,
    engineering.corner: _PLANE,
    singular.jump: _PLANE,
    singular.front: _PLANE,
    singular.blurred: _PLANE,
    solids.bending: _SYSTEM,
    flows.poiseuille: _SYSTEM,
    materials.layers: _SYSTEM,
    materials.contact: _SYSTEM,
    materials.inclusion: _SYSTEM,
    sources.point_load: _LINE,
    waves.absorbing: _SYSTEM,
    transient.quench: _EVOLVING,
    transient.allen_cahn: _EVOLVING,
    transient.richards: _EVOLVING,
    transient.electrolyte: _EVOLVING,
    transient.robertson: [*_LINE, {}],
    transient.packet: _EVOLVING,
    transient.chaos: [*_PLANE, {"accuracy": 1e-2}],
    transient.gray_scott: [*_SYSTEM, {"accuracy": 2e-2}],
    transient.option: _EVOLVING,
}


def known(makers: Iterable = CASES) -> Iterator[Task]:
    for make in makers:
        case = make()
        for options in CASES[make]:
            yield Task(make.__name__, case, options)
