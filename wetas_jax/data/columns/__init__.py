"""The second stage of loading decides what each column of a table means, and reads the table into arrays."""
