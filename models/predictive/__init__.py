"""Laws of coming returns, one for each posterior draw."""
