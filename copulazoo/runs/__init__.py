"""Whole jobs, from returns to a folder of results, which can be stopped and taken up again."""
