"""How each law is conditioned on a series in distress."""
