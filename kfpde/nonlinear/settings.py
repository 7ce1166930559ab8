"""The arguments of `solve`, checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from kfpde.backends.options import Dense, Sparse, whole_number
from kfpde.errors import ProblemError
from kfpde.kernels.kernel import positive_number

_CRITERIA = ("likelihood", "cross-validation")


@dataclass(frozen=True)
class Learning:
    """How to fit every kernel's scales and amplitude. Pass it to `kf.solve` as `learn`.

    Args:
        criterion: "likelihood" is the marginal likelihood of the linearised conditions and data.
            "cross-validation" is the density of each condition given the others.
        spread: gives their logarithms a normal prior of this standard deviation about the kernels
            that were given. The result is then the most probable (MAP) kernel.

    Examples:
        >>> import kfpde as kf
        >>> conditions = [kf.Equation(lambda u: u.laplacian + 8), kf.Dirichlet(0.0)]
        >>> field = kf.Field(kf.Matern(3.5, 0.5))
        >>> problem = kf.Problem(kf.Box(x=(0, 1)), conditions, {"u": field})
        >>> solution = kf.solve(problem, 40, learn=kf.Learning(spread=0.5))
        >>> solution.kernels["u"].scale["x"] > 0.5
        True
    """

    criterion: str = "likelihood"
    spread: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.criterion, str) or self.criterion not in _CRITERIA:
            raise ProblemError(
                f'Kernels cannot be learned by {self.criterion!r}. Choose "likelihood" or '
                '"cross-validation", or learn=False to keep them.'
            )
        if self.spread is not None:
            object.__setattr__(self, "spread", positive_number(self.spread, "spread"))


@dataclass(frozen=True)
class Settings:
    """A back end of None is chosen by size. With `learn` None, only missing kernels are fitted."""

    backend: Dense | Sparse | None
    accuracy: float | None
    learn: Learning | bool | None
    max_steps: int
    tolerance: float | None
    seed: int
    linear_tolerance: float = 1e-10


def checked_settings(
    backend: Any, accuracy: Any, learn: Any, max_steps: Any, tolerance: Any, seed: Any
) -> Settings:
    named = {"auto": None, "dense": Dense(), "sparse": Sparse()}
    if isinstance(backend, str) and backend in named:
        backend = named[backend]
    elif not isinstance(backend, Dense | Sparse):
        raise ProblemError(
            f'There is no back end {backend!r}. Choose "auto", "dense", "sparse", kf.Dense(...) '
            "or kf.Sparse(...)."
        )
    if learn is not None and learn is not False and not isinstance(learn, Learning):
        learn = Learning() if learn is True else Learning(learn)
    return Settings(
        backend=backend,
        accuracy=_share(accuracy, "accuracy"),
        learn=learn,
        max_steps=whole_number(max_steps, "max_steps"),
        tolerance=_share(tolerance, "tolerance"),
        seed=whole_number(seed, "seed", least=0),
    )


def _share(value: Any, what: str) -> float | None:
    if value is not None and positive_number(value, what) >= 1:
        raise ProblemError(f"{what} is {value!r}, but it is relative. Give a number below 1.")
    return None if value is None else float(value)
