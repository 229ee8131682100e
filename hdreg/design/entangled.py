"""Terms that cannot be left out on their own: nested factors, and the parts of products."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from itertools import combinations

from hdreg.design.pieces import Thinned
from hdreg.design.sample import Sample
from hdreg.errors import OptionError, listing
from hdreg.formula.terms import Term
from hdreg.numerics.arrays import Positions


def _relative(sample: Sample, positions: Positions) -> list[str]:
    """The names of the columns at `positions` that made some dropped column redundant."""
    involved = set(sample.relative) - {"Intercept"}
    return [name for name in sample.label(positions[positions < sample.m]) if name in involved]


def require_separable(sample: Sample, omitted: Positions, emptied: Collection[Term]) -> None:
    """Raise an OptionError if the sample less the `omitted` columns lacks some that it should have.

    A fit drops the redundant columns of free factors, such as a region's beside its states'.
    Without the states they would be needed again. The terms `emptied`, which have no columns left,
    are omitted too.
    """
    spanning = _relative(sample, omitted)
    if not (spanning and sample.source):
        return
    spec, gone = sample.source.spec, set(omitted.tolist())
    thinned = (piece for piece in spec.free_pieces if isinstance(piece, Thinned))
    for term in (term for piece in thinned for term, _ in piece.term_widths()):
        span = spec.span_of(term)
        leaves = gone.issuperset(span) if span else tuple(sorted(term)) in emptied
        if not leaves:
            name = spec.atoms.label(term)
            raise OptionError(
                f"{name!r} lost columns that other terms span, such as {listing(spanning, 2)}, so "
                f"it would be incomplete without them. Name both in one group, joined by +; or "
                "take the finer factor out of unpen()."
            )


def entangled_groups(
    sample: Sample, members: Mapping[str, Positions], with_emptied: Collection[str]
) -> list[str]:
    """The groups whose shares depend on which redundant columns were dropped, if there are several.

    Those `with_emptied` have a term that lost all its columns.
    """
    if not sample.relative:
        return []
    names = [
        x for x, positions in members.items() if x in with_emptied or _relative(sample, positions)
    ]
    return names if len(names) > 1 else []


def product_notes(sample: Sample, members: Mapping[str, Positions]) -> Iterator[str]:
    """The note for the first term in a group that is part of a product outside that group.

    A shift or another reference level then moves some of the product into the term.
    """
    if sample.source is None:
        return
    spec = sample.source.spec
    products = [term for term, span in spec.spans.items() if len(term) > 1 and span]
    if not products:
        return
    group_of = {j: name for name, positions in members.items() for j in positions.tolist()}
    for product in products:
        for part in combinations(product, len(product) - 1):
            span = spec.span_of(part)
            group = group_of.get(span[0]) if span else None
            if group is not None and group != group_of.get(spec.spans[product][0]):
                yield (
                    f"{spec.atoms.label(part)!r} is not in one group with its product "
                    f"{spec.atoms.label(product)!r}. Such a term counts as it is where the other "
                    "variable is 0 or at its reference level, so centre the variables."
                )
                return
