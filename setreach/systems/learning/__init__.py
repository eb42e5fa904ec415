"""Fits of logged transitions, and the sets of models that the logs leave open."""
