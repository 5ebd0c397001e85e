"""What the default scheme adds if a control moves σ: the policy, its plan, sweep and probes."""
