_target_: bclightning.generators.ADASYN
k: 5
m: 5 # neighbours, of any class, that set the weight of a row
