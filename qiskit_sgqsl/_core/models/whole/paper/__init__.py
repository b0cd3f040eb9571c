"""Algorithm 1 of Farooq et al., arXiv:2106.06166, as published.

Its SPSA walk, the measurements that it asks for, and its reconstruction of the state.
"""
