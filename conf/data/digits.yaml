# scikit-learn's bundled 8x8 handwritten digits: one digit against the other nine.
_target_: bclightning.data.tabular.load_digits
minority: 8
