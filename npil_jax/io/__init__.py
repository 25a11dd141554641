"""From a file to a table: `formats` gives its cells, `sniff` completes its layout, and `apply` obeys it."""
