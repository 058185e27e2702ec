"""The search by which constants are refitted."""

from collections.abc import Callable, Mapping


def descend(
    loss: Callable[[dict[str, float]], float],
    start: Mapping[str, float],
    factors: tuple[float, ...] = (1.4, 1.15),
    worth: float = 0.005,
) -> dict[str, float]:
    """Scale one constant at a time while that lowers the loss by more than `worth`."""
    best, least = dict(start), loss(dict(start))
    for factor in factors:
        for name in best:
            for step in factor, 1 / factor:
                moved = False
                while (value := loss(tried := best | {name: float(f"{best[name] * step:.3g}")})) < (
                    least - worth
                ):
                    best, least, moved = tried, value, True
                if moved:
                    break
    return best
