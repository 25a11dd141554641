"""From cells to readings: what each column and row of a table is for."""
