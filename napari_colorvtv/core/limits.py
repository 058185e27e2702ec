"""The most that may be asked. Each lies far above real use, and is listed in docs/limits.md."""

LONGEST_PSF = 1025
"""Pixels along an axis, unless that is less than twice the image."""
MOST_PSF_SAMPLES = 2**24
"""Unless that is less than eight times the image."""
MOST_GENERATED_SAMPLES = 2**26
"""In a PSF that is made from a formula, whatever the image."""
MOST_RECIPE_NUMBERS = 2**25
MOST_MASK_ENTRIES = 2**30
"""Both count what a recipe holds packed. In a result's recipe they are at least its own size."""
MOST_DERIVATIVES = 10_000
"""For each pixel, in the opponent energy. 40 channels to the second order in 3-D take 7,380."""
MOST_BREGMAN_STEPS = 10_000
DEEPEST_NESTING = 16
"""Of the tables and lists in a recipe."""
LARGEST_RECIPE_BYTES = 2**28
