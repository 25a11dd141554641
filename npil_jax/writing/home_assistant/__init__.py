"""The hourly file that the Import Statistics integration of Home Assistant takes."""
