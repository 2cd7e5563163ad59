"""The Lightning plugin: the objective in a mini-batch loop."""
