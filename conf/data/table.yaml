_target_: bclightning.data.tabular.load_table # the function that loads the data
path: null # CSV, TSV, ARFF, KEEL, Parquet, Excel or npz, compressed or not
target: null # the column to predict
group: null # a column whose values each stay within one part of the split
split: null # a column that says train, val or test
categorical: [] # columns to read as categories
numeric: [] # columns to read as numbers; unreadable cells become missing
drop: [] # columns to leave out
text: [] # columns of free text to embed with a language model
time: null # a column of dates or numbers; the latest rows are tested
weight: null # a column that says how much each row counts
