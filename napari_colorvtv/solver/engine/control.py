"""The loops and branches of a traced kernel. Python passes through each body once.

What a body changes for later, it keeps in a `Variable` or in memory.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from napari_colorvtv.solver.engine.operands import BUILDER, Integers, integer, wrapped

_variables: ContextVar[list["Variable"]] = ContextVar("variables")


class Variable:
    """It lasts until the end of the body in which it is made."""

    def __init__(self, now: Any) -> None:
        self.now = now
        _variables.get().append(self)


@contextmanager
def tracing(builder: Any) -> Iterator[None]:
    tokens = BUILDER.set(builder), _variables.set([])
    try:
        yield
    finally:
        BUILDER.reset(tokens[0])
        _variables.reset(tokens[1])


@contextmanager
def as_long_as(condition: Callable[[], Integers]) -> Iterator[None]:
    builder, outer = BUILDER.get(), list(_variables.get())
    before, (head, body, end) = builder.block, (builder.append_basic_block() for _ in range(3))
    builder.branch(head)
    builder.position_at_end(head)
    merged = _merge(outer, [variable.now for variable in outer], before)
    builder.cbranch(condition().value, body, end)
    builder.position_at_end(body)
    yield
    _join(outer, merged, head)
    builder.position_at_end(end)


@contextmanager
def when(condition: Integers) -> Iterator[None]:
    builder, outer = BUILDER.get(), list(_variables.get())
    before, (body, end) = builder.block, (builder.append_basic_block() for _ in range(2))
    earlier = [variable.now for variable in outer]
    builder.cbranch(condition.value, body, end)
    builder.position_at_end(end)
    merged = _merge(outer, earlier, before)
    for variable, value in zip(outer, earlier, strict=True):
        variable.now = value
    builder.position_at_end(body)
    yield
    _join(outer, merged, end)
    builder.position_at_end(end)


def loop(start: Any, stop: Any = None, step: Any = 1) -> Iterator[Integers]:
    """Like `range`, upward."""
    start, stop = (0, start) if stop is None else (start, stop)
    index = Variable(integer(start))
    with as_long_as(lambda: index.now < stop):
        yield (now := index.now)
        index.now = now + step
    _variables.get().remove(index)


def across(
    start: Any, stop: Any, widths: Sequence[int] = (16, 1)
) -> Iterator[tuple[Integers, int]]:
    """Places and how many lanes to take there: the widest that fit, and at last single ones."""
    start, stop = integer(start), integer(stop)
    for lanes in widths:
        end = stop - (stop - start) % lanes
        for index in loop(start, end, lanes):
            yield index, lanes
        start = end


def _merge(variables: list[Variable], values: list[Any], source: Any) -> list[Any]:
    merged = [BUILDER.get().phi(value.value.type) for value in values]
    for variable, value, phi in zip(variables, values, merged, strict=True):
        phi.add_incoming(value.value, source)
        variable.now = wrapped(phi)
    return merged


def _join(variables: list[Variable], merged: list[Any], target: Any) -> None:
    builder = BUILDER.get()
    for variable, phi in zip(variables, merged, strict=True):
        phi.add_incoming(variable.now.value, builder.block)
        variable.now = wrapped(phi)
    builder.branch(target)
    _variables.get()[:] = variables
