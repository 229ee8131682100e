"""Cautions are told apart by their codes, as their words may change."""


def codes(result):
    """The codes of the cautions of a result, summary or table, in their order."""
    return [caution.code for caution in result.cautions]


def text_of(result, code):
    """The words of the cautions with this code, to check a name, figure or way out in them.

    There must be one, so that a check of what they do not say cannot pass in vain.
    """
    assert code in codes(result), f"no {code!r} among {codes(result)}"
    return " ".join(caution for caution in result.cautions if caution.code == code)
