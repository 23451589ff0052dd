"""Which oscillations a signal holds, how well each is damped, and the alarms that rest on that."""
