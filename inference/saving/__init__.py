"""The files of saved fits and of checkpoints."""
