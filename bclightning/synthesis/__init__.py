"""Splits, the groups of real and synthetic rows, their batches, and the measured bias."""
