"""The two ways to close the loop between the `Plant` and the inverters' `Controller`s."""
