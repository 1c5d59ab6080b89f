"""CoVaR by quantile regression."""
