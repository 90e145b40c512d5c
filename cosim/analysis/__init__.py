"""What the theory says of a study before it runs. No module here steps an engine."""
