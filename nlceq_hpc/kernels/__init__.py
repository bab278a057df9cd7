"""Turn equations into fast batched residuals and derivatives."""
