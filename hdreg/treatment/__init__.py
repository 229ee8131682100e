"""The mathematics and results of `effect()`, `effects()`, `debiased()` and `diagnostics()`.

Start with `estimands.py`, which leads to `methods.py`. That runs the three estimators of a constant
effect (`adaptive/`, `selection.py` and `randomized.py`) on the model without the treatment
(`control_model.py`), and gathers their cautions. `average/` has the ATE and the ATT, and
`results.py` what users get. See docs/methods.md, "What the effects share".
"""
