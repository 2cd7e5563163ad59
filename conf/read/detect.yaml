# How a table is read. null detects it, and an ambiguous file asks for the option.
encoding: null # a Python codec, such as cp1251
delimiter: null # one character, or comma, semicolon, tab, pipe or space
decimal: null # point or comma
header: null # false if the file has no column names; they are then 1, 2, ...
header_row: null # the line that holds the column names, counted from 1
sheet: null # a worksheet's name, or its position counted from 1
member: null # the file to read in an archive
