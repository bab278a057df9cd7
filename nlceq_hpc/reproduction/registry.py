"""The tables that `nlceq reproduce` knows. A table's module is imported only when it is wanted."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nlceq_hpc.reproduction.exhibit import Exhibit

# A table's name: its module in this package, its Exhibit there, and its title. A plain number is
# a table of Cai, Judd and Steinbuks (2017).
TABLES = {
    "1": ("multicountry", "TABLE_1", "Two countries: global errors"),
    "2": ("multicountry", "TABLE_2", "Two countries without shocks"),
    "3": ("multicountry", "TABLE_3", "10 to 200 countries"),
    "4": ("investment_floor", "TABLE_4", "Investment floor: Chebyshev polynomials"),
    "5": ("investment_floor", "TABLE_5", "Investment floor: bilinear interpolation"),
    "6": ("investment_floor", "TABLE_6", "Investment floor: other sizes of shock"),
    "7": ("investment_floor", "TABLE_7", "Investment floor: large shocks, with the risk drift"),
    "8": ("investment_floor", "TABLE_8", "Investment floor: distance from value iteration"),
    "9": ("food_energy", "TABLE_9", "Food and clean energy: distance from the exact policies"),
    "10": ("nk_zlb", "TABLE_10", "Zero lower bound: global errors"),
    "11": ("nk_zlb", "TABLE_11", "Zero lower bound without shocks"),
    "unequal": ("multicountry", "UNEQUAL", "Two unequal countries"),
    "perturbation": ("perturbation", "ERRORS", "Errors of perturbation"),
    "jmm1": ("error_bounds", "BOUNDS", "Growth: lower bounds on perturbation's errors"),
    "jmm2": ("error_bounds", "BACKWARD", "Growth: backward errors"),
    "jmm3": ("error_bounds", "RESIDUALS", "Growth: residuals"),
    "jmm6": ("error_bounds", "NEW_KEYNESIAN", "Medium-scale New Keynesian model: lower bounds"),
    "giA": ("welfare_costs", "INVESTMENT_FLOOR", "Investment floor: welfare costs"),
    "giB": ("moments", "ZERO_BOUND", "Zero lower bound: moments"),
    "giD": ("moments", "BORROWING", "Borrowing limit: moments"),
    "giE": ("welfare_costs", "BORROWING", "Borrowing limit: welfare costs"),
    "irbc": ("irbc", "TABLE", "International business cycles with risk: errors and cost"),
}
# A figure's name: the function in figures.py that draws it, and its title.
FIGURES = {
    "figure1": ("floor_errors", "Investment floor: errors of NLCEQ and of log-linearisation"),
    "figure2": ("investment", "Investment floor: the investment policy"),
    "figure3": ("resources", "Food and clean energy: paths before tipping"),
    "figure4": ("zero_bound_errors", "Zero lower bound: errors of NLCEQ and of linearisation"),
    "figure5": ("responses", "Zero lower bound: responses to the discount factor"),
}


def exhibit(name: str) -> "Exhibit":
    module, attribute, _ = TABLES[name]
    return getattr(importlib.import_module(f"nlceq_hpc.reproduction.{module}"), attribute)
