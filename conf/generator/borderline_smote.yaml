_target_: bclightning.generators.BorderlineSMOTE
k: 5
m: 10 # neighbours, of any class, that decide whether a row is on the border
