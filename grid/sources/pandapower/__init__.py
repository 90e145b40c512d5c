"""pandapower networks, which the MATPOWER and plain-table readers build too."""
