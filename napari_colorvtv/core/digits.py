"""Numbers for people to read."""

from collections.abc import Collection


def three_digits(number: float) -> str:
    """Without an exponent for the values of 16-bit images: 1020, not 1.02e+03."""
    return f"{float(f'{number:.3g}'):g}"


def channels_named(channels: Collection[int]) -> str:
    """As the subject of a sentence, counted from 1."""
    *others, last = (str(channel + 1) for channel in sorted(channels))
    return f"Channels {', '.join(others)} and {last}" if others else f"Channel {last}"
