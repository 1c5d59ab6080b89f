"""What every family needs of PyMC and PyTensor."""
