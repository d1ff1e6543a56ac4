"""Configs, run folders, checkpoints and the loading of saved fits."""
