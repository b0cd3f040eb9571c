"""The only place that touches private names of other libraries.

Look here first when a new version of one of them breaks the tests.
"""
