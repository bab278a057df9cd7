"""Take means over many draws of a wide model's formulas, compiled once for each repeated form."""
