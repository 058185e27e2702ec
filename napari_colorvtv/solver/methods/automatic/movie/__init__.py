"""Denoising across time. Frames here are (channels, Z, Y, X), with 1 for an axis they lack."""
