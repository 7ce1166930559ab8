"""How well any method can find the conductivity of *transient*: the Cramér–Rao bound.

It uses no kfpde. The temperature's response to each sine mode of the conductivity comes from a
Galerkin method. The temperature is taken as known at first and on the boundary, which is more than
the problem states.
"""

import numpy as np

from benchmarks.cases.inverse import transient
from benchmarks.paper.report import markdown, number

_NOISE, _VARIATION, _MODES = 0.1, 0.5, 20


def _modes(count, x, y):
    """Orthonormal sines on the square, and their slopes along each axis, a column for each."""
    k = np.pi / 2 * np.arange(1, count + 1)
    along = [(np.sin(np.outer(s + 1, k)), k * np.cos(np.outer(s + 1, k))) for s in (x, y)]
    pairs = (0, 0), (1, 0), (0, 1)
    return [np.einsum("pi,pj->pij", along[0][i], along[1][j]).reshape(len(x), -1) for i, j in pairs]


def responses(count, X):
    """Of u at the places X, to each of count × count modes of a."""
    nodes, weights = np.polynomial.legendre.leggauss(3 * _MODES)
    x, y = (each.ravel() for each in np.meshgrid(nodes, nodes))
    weights = np.outer(weights, weights).reshape(-1, 1)
    bumps, *gradient = (each[:, -1:] for each in _modes(2, x, y))
    slopes, changes = _modes(_MODES, x, y)[1:], _modes(count, x, y)[0]
    stiffness = sum(each.T @ (weights * (2 + bumps) * each) for each in slopes)
    pairs = zip(slopes, gradient, strict=True)
    loads = -sum(each.T @ (weights * own * changes) for each, own in pairs)
    rates, shapes = np.linalg.eigh(stiffness)
    histories = (np.exp(-X[:, 2:]) - np.exp(-rates * X[:, 2:])) / (rates - 1)
    return (_modes(_MODES, *X[:, :2].T)[0] @ shapes * histories) @ (shapes.T @ loads)


def main() -> None:
    case = transient()
    data, rows = case.problem.conditions[-1], []
    noise = data.values - case.exact["u"](*data.points.T)
    models = {"the true one alone": responses(2, data.points)[:, -1:]}
    models |= {f"{count} × {count}": responses(count, data.points) for count in (2, 3, 4, 6)}
    for label, matrix in models.items():
        bound = _NOISE * np.sqrt(np.trace(np.linalg.inv(matrix.T @ matrix)))
        found = np.linalg.norm(np.linalg.lstsq(matrix, noise)[0])
        # The square's area is four.
        rows.append([label, *(number(x / 2 / _VARIATION) for x in (bound, found))])
    heads = "modes of a", "least error over its variation", "of a fit to these data"
    print(markdown("Transient", heads, rows))


if __name__ == "__main__":
    main()
