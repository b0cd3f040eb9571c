"""The package's logger: jobs at INFO, and failures and bad results at WARNING or above.

It has no handler of its own, so Python prints its warnings unless the user has set logging up.
"""

import logging

logger = logging.getLogger("qiskit_sgqsl")
