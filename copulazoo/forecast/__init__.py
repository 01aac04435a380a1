"""Tomorrow's joint loss: predictive draws, risk measures and backtests."""
