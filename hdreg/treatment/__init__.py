"""`effect()`, `effects()`, `debiased()` and `diagnostics()`: their mathematics and results.

Start with `effect.py`, which leads to `methods.py`. That runs the three estimators of a constant
effect (`adaptive/`, `selection.py` and `randomized.py`) on the model without the treatment
(`control_model.py`), and gathers their cautions. `average/` has the ATE and the ATT, and
`results.py` what users get. See docs/methods.md, "What the effects share".
"""
