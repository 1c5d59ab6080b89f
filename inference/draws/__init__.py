"""Posterior draws: what a sampler gives back, what follows from them, and their diagnostics."""
