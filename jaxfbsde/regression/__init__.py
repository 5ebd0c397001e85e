"""Fitting one time slice of the model to values and gradients at the particles."""
