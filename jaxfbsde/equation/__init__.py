"""What the user states: the problem, its dynamics, its checks, and the tracing of its functions."""
