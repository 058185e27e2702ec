"""Runs pointwise NumPy formulas over a grid: fused into SIMD code, or as they are written."""
