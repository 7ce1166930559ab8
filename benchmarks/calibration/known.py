"""The benchmark cases that have a known answer, each from far too few points to plenty."""

from collections.abc import Iterator

from benchmarks.calibration.trials import Task
from benchmarks.cases import engineering, flows, paper, singular, solids, transient

_PLANE, _SYSTEM, _LINE = (100, 600, 4000), (100, 400, 1500), (12, 40, 300)
CASES = {
    paper.elliptic: _PLANE,
    paper.rough: _PLANE,
    paper.eikonal: _PLANE,
    paper.monge: _PLANE,
    paper.burgers: _PLANE,
    engineering.advection: (400, 4000, 15_000),
    engineering.string: _PLANE,
    engineering.beam: _LINE,
    engineering.biharmonic: (60, 300, 1500),
    engineering.cube: (100, 600, 2000),
    engineering.helmholtz: _PLANE,
    engineering.kovasznay: _SYSTEM,
    engineering.corner: _PLANE,
    singular.jump: _PLANE,
    singular.front: _PLANE,
    singular.blurred: _PLANE,
    solids.bending: _SYSTEM,
    flows.poiseuille: _SYSTEM,
    transient.quench: _PLANE,
    transient.allen_cahn: _PLANE,
    transient.richards: _PLANE,
    transient.electrolyte: _PLANE,
    transient.robertson: _LINE,
    transient.packet: _PLANE,
    transient.chaos: _PLANE,
    transient.option: _PLANE,
}


def known() -> Iterator[Task]:
    for make, counts in CASES.items():
        case = make()
        for count in counts:
            yield Task(make.__name__, case, {"points": count})
