"""After the fill: make it agree with what is known for certain."""
