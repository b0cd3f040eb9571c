"""The strategy behind each method."""

from collections.abc import Callable

from qiskit_sgqsl._core.model.plan import Plan
from qiskit_sgqsl._core.paper.sequential import SequentialStrategy
from qiskit_sgqsl._core.strategies.base import Strategy
from qiskit_sgqsl._core.strategies.block import BlockStrategy
from qiskit_sgqsl._core.strategies.product import ProductStrategy
from qiskit_sgqsl._core.strategies.random_product import RandomProductStrategy

_STRATEGIES: dict[str, Callable[[Plan], Strategy]] = {
    "sequential": SequentialStrategy,
    "block": BlockStrategy,
    "product": ProductStrategy,
}


def strategy_for(plan: Plan) -> Strategy:
    """Return the strategy that carries out a plan, or refuse a budget that cannot be met."""
    if plan.is_large:
        return RandomProductStrategy(plan)
    return _STRATEGIES[plan.method](plan)
