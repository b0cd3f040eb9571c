"""The checkpoint format, and the JSON form of plans and requests.

What is written here must open in every later release.
"""
