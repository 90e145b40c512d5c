"""Where a `Feeder` comes from. Only this room imports pandapower or OpenDSS."""
