"""Dates, clock times and zones as files spell them."""
