"""The checks for readings that a meter did not measure. Each takes one channel and says which rows fail.

A kettle, a car charger, a holiday and an idle appliance are extreme too. So each check asks for something
that no load does, and lets a doubtful reading pass.
"""
