"""One module for each file format. `setup.cfg` registers their readers."""
