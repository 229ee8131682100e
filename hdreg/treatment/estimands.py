"""Where an effect starts: from a question to its estimators."""

from __future__ import annotations

from hdreg.treatment.average.methods import AverageMethods
from hdreg.treatment.methods import EffectMethods
from hdreg.treatment.question import Question
from hdreg.treatment.shared_work import SharedWork
from hdreg.treatment.subgroups.methods import SubgroupMethods


def methods_for(question: Question, shared: SharedWork | None = None) -> EffectMethods:
    """The estimators of an average effect, or of a constant one in all the rows or a subgroup."""
    if question.estimand:
        return AverageMethods(question, shared)
    if question.subgroups:
        return SubgroupMethods(question, shared)
    return EffectMethods(question, shared)
