"""From the plant's blocks to traces, a summary and a folder, in memory that does not grow."""
