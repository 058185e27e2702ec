"""The methods that are more than one minimization."""
