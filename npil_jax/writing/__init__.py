"""`write`: a recovery as a plain table, as Home Assistant's import, or in the form that it came in."""
