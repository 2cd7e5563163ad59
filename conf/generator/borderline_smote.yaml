_target_: bclightning.generators.BorderlineSMOTE
k: 5 # the nearest rows of its class, among which a row finds its partner
m: 10 # neighbours, of any class, that decide whether a row is on the border
