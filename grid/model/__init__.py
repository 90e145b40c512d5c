"""The feeder as every other room sees it, whichever source it came from."""
