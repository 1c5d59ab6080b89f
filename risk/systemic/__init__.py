"""CoVaR, MES, SRISK, Shapley values and the network."""
