"""Fitting models to data by maximum likelihood."""
