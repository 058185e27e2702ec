"""Many files, on one machine or a cluster. It prints nothing."""
