"""The kernels that users name: Matérn, Gaussian, and the base class for their own."""

from __future__ import annotations

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from kfpde.errors import ProblemError
from kfpde.kernels.autodiff import AutodiffCovariance
from kfpde.kernels.covariance import Covariance, RadialCovariance, ScaleFreeCovariance
from kfpde.kernels.tables import GAUSSIAN

Scale = float | Mapping[str, float] | Sequence[float]

# Beyond this the Bessel polynomials overflow, and the kernel is Gaussian to the eye.
_LARGEST_NU = 50.5


class Kernel(ABC):
    """A covariance function. Subclass it and write `__call__(self, x, y)` in jax.numpy.

    x and y are two points, each a vector over the domain's axes. JAX takes the derivatives.
    Such kernels run on the dense back end, and are neither learned nor saved.

    Examples:
        >>> import kfpde as kf
        >>> class InverseQuadric(kf.Kernel):
        ...     def __call__(self, x, y):
        ...         return 1 / (1 + ((x - y) ** 2).sum())
        >>> field = kf.Field(InverseQuadric())
    """

    @abstractmethod
    def __call__(self, x: Any, y: Any) -> Any:
        """The covariance of the field's values at x and y."""


def positive_number(value: Any, what: str) -> float:
    """The value as a float, or an error if it is not a finite number above zero."""
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise ProblemError(f"{what} is {value!r}. Give a positive, finite number.")
    return number


def _settle(kernel: Matern | Gaussian) -> None:
    """Replace the scale and the amplitude by checked copies."""
    scale: Any = kernel.scale
    if isinstance(scale, Mapping):
        scale = {
            axis: positive_number(each, f"The scale of {axis}") for axis, each in scale.items()
        }
    elif np.ndim(scale) == 1:
        scale = tuple(positive_number(each, "A kernel's scale") for each in scale)
    else:
        scale = positive_number(scale, "The kernel's scale")
    if not isinstance(kernel.level, numbers.Real) or not math.isfinite(kernel.level):
        raise ProblemError(f"The kernel's level is {kernel.level!r}. Give a finite number.")
    object.__setattr__(kernel, "scale", scale)
    object.__setattr__(kernel, "amplitude", positive_number(kernel.amplitude, "The amplitude"))


def _squared_distance(x: Any, y: Any, scale: Scale) -> Any:
    import jax.numpy as jnp

    scales = np.array(list(scale.values()) if isinstance(scale, Mapping) else scale)
    return jnp.sum(((jnp.asarray(x) - jnp.asarray(y)) / scales) ** 2)


@dataclass(frozen=True)
class Matern(Kernel):
    """The Matérn kernel, in √(2ν) r / scale.

    Args:
        nu: the smoothness ν, a half-integer above the highest order of derivative.
        scale: a length in your units: one number, a dict by axis or a sequence in the axes' order.
            Called on two points, the kernel takes a dict's scales in the dict's order.
        amplitude: the field's standard deviation.
        level: is added to the field's mean. Learning sets it for a field that is far from zero.

    Examples:
        >>> import kfpde as kf
        >>> round(float(kf.Matern(0.5, scale=2.0)([0.0], [2.0])), 4)
        0.3679
    """

    nu: float
    scale: Scale
    amplitude: float = 1.0
    level: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        nu = positive_number(self.nu, "nu")
        if nu % 1 != 0.5 or nu > _LARGEST_NU:
            raise ProblemError(
                f"nu is {self.nu!r}. Give a half-integer such as 2.5 or 3.5, up to {_LARGEST_NU}."
            )
        object.__setattr__(self, "nu", nu)
        _settle(self)

    def __call__(self, x: Any, y: Any) -> Any:
        import jax.numpy as jnp

        r = jnp.sqrt(2 * self.nu * _squared_distance(x, y, self.scale))
        current, lagged = jnp.ones_like(r), r
        for n in range(1, int(self.nu) + 1):
            current, lagged = current + lagged / (2 * n - 1), r * r * current / (2 * n - 1)
        return self.amplitude**2 * jnp.exp(-r) * current


@dataclass(frozen=True)
class ScaleFree(Matern):
    """Matérn's limit of infinite scale, and the default prior of fields that equations determine.

    Its covariance is r^(2ν), and polynomials up to degree ν + 3/2 cost nothing, so it has no
    length to learn. Called on two points, it gives the Matérn kernel that looks the same from
    close by.

    Args:
        nu: as for `Matern`.
        scale: as for `Matern`, but only the ratios between the axes matter.
        amplitude: as for `Matern`.
        level: as for `Matern`.
        extra_degrees: so many more degrees of polynomials cost nothing, from 0 to 7. That gains
            many digits where the solution is smooth, and spoils it near a singularity.

    Examples:
        >>> import kfpde as kf
        >>> field = kf.Field(kf.ScaleFree(3.5, scale={"x": 1.0, "y": 0.1}))
    """

    nu: float = 3.5
    scale: Scale = 1.0
    extra_degrees: int = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.extra_degrees, int) or not 0 <= self.extra_degrees <= 7:
            raise ProblemError(
                f"extra_degrees is {self.extra_degrees!r}. Give a whole number from 0 to 7."
            )


@dataclass(frozen=True)
class Gaussian(Kernel):
    """amplitude² exp(−r² / (2 scale²)), for the dense back end.

    Args:
        scale: as for `Matern`.
        amplitude: as for `Matern`.
        level: as for `Matern`.

    Examples:
        >>> import kfpde as kf
        >>> round(float(kf.Gaussian(scale=2.0)([0.0], [2.0])), 4)
        0.6065
    """

    scale: Scale
    amplitude: float = 1.0
    level: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        _settle(self)

    def __call__(self, x: Any, y: Any) -> Any:
        import jax.numpy as jnp

        return self.amplitude**2 * jnp.exp(-_squared_distance(x, y, self.scale) / 2)


def is_radial(kernel: Kernel) -> bool:
    """Whether the compiled loops know this kernel: a subclass may have changed the formula."""
    return type(kernel).__call__ in (Matern.__call__, Gaussian.__call__)


def scales_on(scale: Scale, axes: Sequence[str]) -> tuple[float, ...]:
    """One scale for each axis, in their order."""
    if isinstance(scale, Mapping):
        if set(scale) != set(axes):
            raise ProblemError(
                f"The kernel has scales for {', '.join(map(str, scale))}, but the axes are "
                f"{', '.join(axes)}. Give one scale for each axis, or a single number."
            )
        return tuple(scale[axis] for axis in axes)
    scales = tuple(scale) if isinstance(scale, Sequence) else (scale,) * len(axes)
    if len(scales) != len(axes):
        raise ProblemError(
            f"The kernel has {len(scales)} scales for {len(axes)} axes. Give one for each axis."
        )
    return scales


def bind(
    kernel: Kernel,
    axes: Sequence[str],
    extents: Sequence[float],
    periodic: Sequence[int] = (),
    constant_along: tuple[int, ...] = (),
) -> Covariance:
    """The kernel's covariance on axes of these lengths, some of which repeat or are ignored."""
    periods = tuple(float(each) * (axis in periodic) for axis, each in enumerate(extents))
    if isinstance(kernel, Matern | Gaussian) and is_radial(kernel):
        smoothness = int(kernel.nu) if isinstance(kernel, Matern) else GAUSSIAN
        scales = np.array(extents, float)
        own = [axis for axis in range(len(axes)) if axis not in constant_along]
        scales[own] = scales_on(kernel.scale, [axes[axis] for axis in own])
        shape = smoothness, tuple(scales.tolist()), kernel.amplitude, periods
        covariance = RadialCovariance(*shape, kernel.level, constant_along=constant_along)
        if isinstance(kernel, ScaleFree):
            return ScaleFreeCovariance(**vars(covariance), extra_degrees=kernel.extra_degrees)
        return covariance
    return AutodiffCovariance(kernel, tuple(map(float, extents)), periods, constant_along)


def unbind(covariance: Covariance, axes: Sequence[str]) -> Kernel:
    """The kernel that `bind` would turn into this covariance."""
    if isinstance(covariance, AutodiffCovariance):
        assert isinstance(covariance.function, Kernel)
        return covariance.function
    assert isinstance(covariance, RadialCovariance)
    scale = dict(compress(zip(axes, covariance.scales, strict=True), covariance.varies))
    if covariance.smoothness == GAUSSIAN:
        return Gaussian(scale, covariance.amplitude, level=covariance.level)
    shape, level = (covariance.smoothness + 0.5, scale, covariance.amplitude), covariance.level
    if isinstance(covariance, ScaleFreeCovariance):
        return ScaleFree(*shape, level=level, extra_degrees=covariance.extra_degrees)
    return Matern(*shape, level=level)
