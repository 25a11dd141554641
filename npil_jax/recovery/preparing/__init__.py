"""Before the fill: check the request, put the table on its grid, and settle what its readings mean."""
