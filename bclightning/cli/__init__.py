"""The commands: arguments to settings, one call, errors out. The only room that knows Hydra."""
