"""Studies to launch: ``python -m scenarios.main_study``, or ``cosim run NAME`` for a TOML file."""
