"""From a file to a table: `formats` turns bytes into cells, and `table` turns cells into readings."""
