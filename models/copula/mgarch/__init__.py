"""The copula-MGARCH of Lee and Long, which puts an Archimedean copula under a DCC."""
