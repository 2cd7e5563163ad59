_target_: bclightning.data.tabular.load_table
path: null # CSV, TSV, Parquet, xlsx or npz
target: null # the column to predict
group: null # a column whose values each stay within one part of the split
split: null # a column that says train, val or test
categorical: [] # columns to read as categories
numeric: [] # columns to read as numbers; unreadable cells become missing
drop: [] # columns to leave out
