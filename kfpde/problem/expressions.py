"""Real scalar expressions, for the chain rule and to see exactly what a residual reads.

Equal expressions are one object, and sums and products with 0 and 1 are simplified, so `is` tells
whether a derivative vanishes or equals another.
"""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from kfpde.problem.tracing import differentiated

_LIVING: weakref.WeakValueDictionary[Hashable, Expression] = weakref.WeakValueDictionary()


class Call(NamedTuple):
    """One output of a JAX function from scalars to a list, differentiated `along` its arguments."""

    function: Callable[..., list[Any]]
    output: int
    is_smooth: bool = True
    along: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """`detail` is a constant's value, an input's key, or a `Call`."""

    operation: str
    operands: tuple[Expression, ...]
    detail: Any

    @property
    def is_constant(self) -> bool:
        return self.operation == "constant"

    @property
    def real(self) -> Expression:
        return self

    @property
    def imag(self) -> Expression:
        return ZERO

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, Expression):
            return NotImplemented
        if self.is_constant and other.is_constant:
            return constant(self.detail + other.detail)
        if self is ZERO or other is ZERO:
            return other if self is ZERO else self
        return _node("add", (self, other))

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, Expression):
            return NotImplemented
        if self is ZERO or other is ZERO:
            return ZERO
        if self.is_constant and other.is_constant:
            return constant(self.detail * other.detail)
        if self is ONE or other is ONE:
            return other if self is ONE else self
        return _node("multiply", (self, other))

    def __truediv__(self, other: Any) -> Any:
        if not isinstance(other, Expression):
            return NotImplemented
        if self is ZERO or other is ONE:
            return self
        if self.is_constant and other.is_constant and other is not ZERO:
            return constant(self.detail / other.detail)
        return _node("divide", (self, other))

    def __neg__(self) -> Expression:
        return constant(-1.0) * self

    def __sub__(self, other: Any) -> Any:
        return ZERO if other is self else self + -other


@dataclass(frozen=True)
class Complex:
    """A complex number as two real expressions."""

    real: Expression
    imag: Expression

    def __add__(self, other: Entry) -> Complex:
        return Complex(self.real + other.real, self.imag + other.imag)

    def __mul__(self, other: Entry) -> Complex:
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return Complex(a * c - b * d, a * d + b * c)

    def __truediv__(self, other: Entry) -> Complex:
        if other.imag is ZERO:
            return Complex(self.real / other.real, self.imag / other.real)
        square = other.real * other.real + other.imag * other.imag
        return self * Complex(other.real, -other.imag) / square

    def __rtruediv__(self, other: Expression) -> Complex:
        return Complex(other, ZERO) / self

    def __neg__(self) -> Complex:
        return Complex(-self.real, -self.imag)

    def __sub__(self, other: Entry) -> Complex:
        return self + -other

    __radd__, __rmul__ = __add__, __mul__


# One entry of an array that a user's function computes.
Entry = Expression | Complex


def _node(operation: str, operands: tuple[Expression, ...] = (), detail: Any = None) -> Expression:
    ids = [id(each) for each in operands]
    key = operation, detail, *(sorted(ids) if operation in ("add", "multiply") else ids)
    return _LIVING.setdefault(key, Expression(operation, operands, detail))


def constant(value: float) -> Expression:
    return _node("constant", detail=float(value))


ZERO, ONE = constant(0.0), constant(1.0)


def variable(key: Hashable) -> Expression:
    return _node("input", detail=key)


def select(test: Expression, if_false: Expression, if_true: Expression) -> Expression:
    return if_false if if_false is if_true else _node("select", (test, if_false, if_true))


def call(what: Call, operands: Sequence[Expression]) -> Expression:
    return _node("call", tuple(operands), what)


def total(terms: Iterable[Any]) -> Any:
    return sum(terms, ZERO)


def parts(entry: Entry) -> list[Expression]:
    return [entry.real, entry.imag] if isinstance(entry, Complex) else [entry]


def by_parts(function: Callable[[Expression], Expression], entry: Entry) -> Entry:
    """A real-linear function of a real or complex entry."""
    if isinstance(entry, Complex):
        return Complex(function(entry.real), function(entry.imag))
    return function(entry)


def _in_order(roots: Sequence[Expression]) -> list[Expression]:
    """Each node after its operands. A long sum is too deep for recursion."""
    done: dict[Expression, None] = {}
    stack = list(roots)
    while stack:
        if waiting := [each for each in stack[-1].operands if each not in done]:
            stack += waiting
        else:
            done[stack.pop()] = None
    return list(done)


def inputs_of(*roots: Expression) -> list[Any]:
    """The keys of the inputs, in an order that is the same in every process."""
    return sorted((node.detail for node in _in_order(roots) if node.operation == "input"), key=repr)


def substitute(root: Expression, values: Mapping[Any, Expression]) -> Expression:
    """The expression with these inputs replaced."""
    new: dict[Expression, Expression] = {}
    for node in _in_order([root]):
        operands = [new[each] for each in node.operands]
        if not operands:
            new[node] = node if node.is_constant else values.get(node.detail, node)
        elif node.operation == "call":
            new[node] = call(node.detail, operands)
        elif node.operation == "select":
            new[node] = select(*operands)
        else:
            new[node] = _ARITHMETIC[node.operation](*operands)
    return new[root]


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": lambda a, b: a + b,
    "multiply": lambda a, b: a * b,
    "divide": lambda a, b: a / b,
}


def chain_rule(root: Expression, of_input: Callable[[Any], Expression]) -> Expression:
    """The derivative of the expression, given that of each input."""
    rate: dict[Expression, Expression] = {}
    for node in _in_order([root]):
        operands, rates = node.operands, [rate[each] for each in node.operands]
        if node.operation == "input":
            rate[node] = of_input(node.detail)
        elif all(each is ZERO for each in rates):
            rate[node] = ZERO
        elif node.operation == "add":
            rate[node] = rates[0] + rates[1]
        elif node.operation == "multiply":
            rate[node] = rates[0] * operands[1] + operands[0] * rates[1]
        elif node.operation == "divide":
            rate[node] = (rates[0] - node * rates[1]) / operands[1]
        elif node.operation == "select":
            rate[node] = select(operands[0], rates[1], rates[2])
        else:
            rate[node] = total(_partial(node, k) * each for k, each in enumerate(rates))
    return rate[root]


def _partial(node: Expression, k: int) -> Expression:
    what = node.detail
    if not what.is_smooth:
        return ZERO
    return call(what._replace(along=tuple(sorted((*what.along, k)))), node.operands)


def slope(root: Expression, key: Hashable) -> Expression:
    """The partial derivative by one input."""
    return chain_rule(root, lambda other: ONE if other == key else ZERO)


def as_function(roots: Sequence[Expression], keys: Sequence[Any]) -> Callable[..., list[Any]]:
    """A JAX function from a scalar for each key to a scalar for each root."""
    return functools.partial(_evaluate, _in_order(roots), roots, keys)


def _evaluate(
    nodes: Sequence[Expression], roots: Sequence[Expression], keys: Sequence[Any], *inputs: Any
) -> list[Any]:
    import jax.numpy as jnp

    given = dict(zip(keys, inputs, strict=True))
    value: dict[Expression, Any] = {}
    outputs: dict[Hashable, list[Any]] = {}
    for node in nodes:
        operands = [value[each] for each in node.operands]
        if node.operation == "input":
            value[node] = given[node.detail]
        elif node.is_constant:
            value[node] = jnp.asarray(node.detail, dtype=float)
        elif node.operation == "select":
            value[node] = jnp.where(operands[0] != 0, operands[2], operands[1])
        elif node.operation == "call":
            function, output, _, along = node.detail
            if (key := (function, along, node.operands)) not in outputs:
                outputs[key] = differentiated(function, along)(*operands)
            value[node] = outputs[key][output]
        else:
            value[node] = _ARITHMETIC[node.operation](*operands)
    return [value[root] for root in roots]
