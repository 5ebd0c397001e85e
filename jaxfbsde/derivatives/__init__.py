"""The derivatives of y0 in the problem's parameters."""
