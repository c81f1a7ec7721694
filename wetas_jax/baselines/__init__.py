"""Supports the first release's recipe for adding a method, which is deprecated.

Under that recipe a method is a file in this folder, a line in `config.BASELINES` and a line in
`training.model.LEARNERS`. `_table` turns those lines into entries of `methods.METHODS`, and `_adapter` presents the
class to today's training loop. The built-in baselines are in `methods/baselines`, and docs/baselines.md has the
present recipe.
"""
