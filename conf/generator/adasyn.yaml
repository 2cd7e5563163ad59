_target_: bclightning.generators.ADASYN
k: 5 # the nearest rows of its class, among which a row finds its partner
m: 5 # neighbours, of any class, that set the weight of a row
