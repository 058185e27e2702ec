"""Numbers for people to read."""


def three_digits(number: float) -> str:
    """Without an exponent for the values of 16-bit images: 1020, not 1.02e+03."""
    return f"{float(f'{number:.3g}'):g}"
