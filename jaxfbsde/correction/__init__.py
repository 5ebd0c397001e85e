"""The fresh paths, which correct the model and measure what is left.

Let û be the model, and r_k what it leaves of the backward equation over step k. Under the drift
μ + σ·∂f/∂z, by Girsanov's theorem, and with the discount Γ = exp ∫ ∂f/∂y dt,

    u(0, x0) = û(0, x0) + E Σ Γ_k·r_k + (terms of second order in u − û).

That is one Newton step on the PDE. The paths know nothing of the fit, so their spread is an honest
measure of the sampling error.
"""
