"""How well a fit describes its sample: residuals, predictive checks, AIC and BIC."""
