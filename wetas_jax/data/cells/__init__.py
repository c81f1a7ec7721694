"""Reads the text in a cell as a name, a number, a unit, a time or a label. Every stage of loading uses this package."""
