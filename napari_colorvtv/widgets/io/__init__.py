"""Files as layers, and layers as files."""
