"""The first stage of loading finds the files and opens each as a table. `registry.py` lists the formats."""
