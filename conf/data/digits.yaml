# scikit-learn's bundled 8x8 handwritten digits: one digit against the other nine.
_target_: bclightning.data.tabular.load_digits # the function that loads the data
minority: 8 # the rare digit; null: each digit is a class
