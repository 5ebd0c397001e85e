"""The model û of the solution: what it is made of, and how it is evaluated."""
