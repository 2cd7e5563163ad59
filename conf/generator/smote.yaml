_target_: bclightning.generators.SMOTE
k: 5 # the nearest rows of its class, among which a row finds its partner
