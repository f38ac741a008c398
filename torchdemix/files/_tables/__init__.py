"""Tables, as people, spreadsheets and instruments save them.

`text` and `workbook` give rows of cells, `block` finds the numbers among them, `layout` tells data
from axes and labels, and `table` puts these together.
"""
