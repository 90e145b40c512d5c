"""Users' files. `text` decodes them, `cells` splits them, and the rest give them meaning."""
