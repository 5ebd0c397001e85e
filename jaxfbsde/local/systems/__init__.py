"""What the default scheme adds for a system. Each component has a model, on shared paths."""
