"""The PyMC models that a fit sampled, and draws that were sampled elsewhere."""
