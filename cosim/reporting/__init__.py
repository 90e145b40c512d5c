"""Figures and the report page. They read a `Result` and never the network."""
