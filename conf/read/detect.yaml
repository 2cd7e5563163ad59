# How a table is read. null detects it, and an ambiguous file asks for the option.
encoding: null
delimiter: null
decimal: null
header: null # false if the file has no column names; they are then 1, 2, ...
header_row: null
sheet: null
member: null # the file to read in an archive
