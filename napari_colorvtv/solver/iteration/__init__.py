"""The primal-dual iteration, its form behind a blur, and when to stop."""
