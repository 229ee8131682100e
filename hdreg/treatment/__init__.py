"""The mathematics and results of `effect()`, `effects()`, `debiased()` and `diagnostics()`.

Start with `estimands.py`, which leads a `question.py` to `methods.py`. That runs the three
estimators of a constant effect (`adaptive/`, `selection.py` and `randomized.py`) on the model
without the treatment (`control_model.py`), and `checked.py` gathers their cautions. `average/` has
the ATE and the ATT, `subgroups/` and `several/` many effects at once, and `results.py` the result.
`omitted/` has what follows an effect, and `appendix/` its report.
See docs/methods.md, "What the effects share".
"""
