"""Do what a layout says. Nothing here guesses, or knows a word of any language."""
