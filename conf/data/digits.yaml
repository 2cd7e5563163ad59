# scikit-learn's bundled 8x8 handwritten digits: one digit against the other nine.
_target_: bclightning.datasets.tabular.load_digits
minority: 8
