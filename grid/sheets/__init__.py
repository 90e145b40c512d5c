"""Text files, CSV and workbooks as people save them, read into rows of cells."""
