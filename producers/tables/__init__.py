"""Tables, read in four stages: `decode`, `shape`, `clock` and `clean`. `table.py` joins them."""
