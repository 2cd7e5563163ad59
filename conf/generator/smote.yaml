_target_: bclightning.generators.SMOTE
k: 5
