"""Find the expert's law in a log: on which rows it holds, at which lags, and with which terms."""
