"""The napari widgets, and the adapter between layers and arrays. No mathematics."""
