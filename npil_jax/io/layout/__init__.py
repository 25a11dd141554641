"""What a layout holds, its TOML, and the draft in which a reading completes it."""
