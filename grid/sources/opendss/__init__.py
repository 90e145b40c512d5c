"""OpenDSS scripts. OpenDSS parses them and builds each element's matrix; we solve the feeder."""
