"""The backward sweep, and the fit of each of its slices."""
