"""The model of u: what it is made of, and how it is evaluated."""
