"""A table with holes in, a whole table out. `docs/recover.md` describes the method."""
