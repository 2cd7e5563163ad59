_target_: bclightning.generators.Bootstrap
