"""Running totals, which are filled through the load behind them."""
