"""Metrics, priors, and the rules that choose a model."""
