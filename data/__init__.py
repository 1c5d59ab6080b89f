"""Files and example data in, clean dated returns out."""
