"""Compiled formulas: graphs of tensor operations that run on a whole batch of points.

A term's `shape` is that of its value at one point. Every tensor has one more axis in front,
for the batch, which has length 1 if the term is a constant.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

Shape = tuple[int, ...]
MAX_ENTRIES = 10**8


class TermError(Exception):
    """An operation cannot be made. The compiler adds the key and the place."""


@dataclass(frozen=True, eq=False)
class Term:
    """An input (it has a name), a constant (a value, in float64) or an operation on other terms."""

    shape: Shape
    name: str | None = None
    value: Tensor | None = None
    operation: Callable[..., Tensor] | None = None
    arguments: tuple["Term", ...] = ()
    reads: frozenset[str] = frozenset()
    is_condition: bool = False


def variable(name: str, shape: Shape) -> Term:
    return Term(shape, name=name, reads=frozenset([name]))


def constant(value: Any) -> Term:
    tensor = torch.as_tensor(value, dtype=torch.float64)
    return Term(tuple(tensor.shape), value=tensor[None])


def apply(operation: Callable[..., Tensor], shape: Shape, *arguments: Term, is_condition: bool = False) -> Term:
    """The term for an operation, worked out at once if its arguments are constants."""
    if len(shape) > 2:
        raise TermError("this has three axes, but formulas know numbers, vectors and matrices only. Reduce it first.")
    reads = frozenset().union(*(argument.reads for argument in arguments))
    if reads:
        return Term(shape, operation=operation, arguments=arguments, reads=reads, is_condition=is_condition)
    if math.prod(shape) > MAX_ENTRIES:
        raise TermError(f"this is {describe(shape)}, over the limit of {MAX_ENTRIES:.0e} entries. Lower dim.")
    value = operation(*(argument.value for argument in arguments))
    if not shape and not value.isfinite().all():
        raise TermError(f"this comes to {value.item()}: it is undefined, or past the limit of 1e308. Correct it.")
    return Term(shape, value=value, is_condition=is_condition)


def describe(shape: Shape) -> str:
    if not shape:
        return "a number"
    return f"a vector of {shape[0]}" if len(shape) == 1 else f"a {shape[0]} × {shape[1]} matrix"


class Program:
    """A term as a flat list of steps, in which a part that is used twice is computed once."""

    def __init__(self, result: Term) -> None:
        self.shape, self.reads = result.shape, result.reads
        terms = _in_order(result)
        slots = {term: slot for slot, term in enumerate(terms)}
        last_use = {slots[argument]: slots[term] for term in terms for argument in term.arguments}
        self._inputs = [(slots[term], term.name) for term in terms if term.name]
        self._steps = []
        for slot, term in enumerate(terms):
            if term.operation:
                arguments = [slots[argument] for argument in term.arguments]
                self._steps.append((slot, term.operation, arguments, {a for a in arguments if last_use[a] == slot}))
        self._exact = [term.value for term in terms]
        self._constants: dict[tuple[torch.dtype, torch.device], list[Any]] = {}

    def __call__(self, like: Tensor, **inputs: Tensor) -> Tensor:
        """The values [n, *shape], in the dtype, on the device and for the n points of `like`."""
        kind = (like.dtype, like.device)
        if kind not in self._constants:
            self._constants[kind] = [
                value if value is None else value.to(like if value.is_floating_point() else like.device)
                for value in self._exact
            ]
        values = self._constants[kind].copy()
        for slot, name in self._inputs:
            values[slot] = inputs[name]
        for slot, operation, arguments, spent in self._steps:
            values[slot] = operation(*[values[argument] for argument in arguments])
            for argument in spent:
                values[argument] = None
        result = values[-1]
        return result if len(result) == len(like) else result.expand(len(like), *self.shape)


def _in_order(result: Term) -> list[Term]:
    """Every term under `result`, each after its arguments. A loop, since long chains of params are deep."""
    done: dict[Term, None] = {}
    pending = [result]
    while pending:
        missing = [argument for argument in pending[-1].arguments if argument not in done]
        if missing:
            pending.extend(missing)
        else:
            done[pending.pop()] = None
    return list(done)
