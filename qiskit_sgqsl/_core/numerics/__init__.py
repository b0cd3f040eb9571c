"""Mathematical tools that know nothing of tomography runs.

Matrix helpers, unbiased bases and the BLAS thread limit.
"""
