# How a table is read. null detects it, and an ambiguous file asks for the option.
encoding: null
delimiter: null
decimal: null
header_row: null
sheet: null
