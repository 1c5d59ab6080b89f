"""Model specifications: parameters, likelihood and the law of the next return."""
