"""The fill: the methods, and the windows in which they run."""
