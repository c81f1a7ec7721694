"""The work of `predict`: it shares out the files, reads long ones block by block, and writes what was found."""
