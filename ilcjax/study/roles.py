"""Which of a study's parameters make up its design, and which only describe the plant."""

from ilcjax.study.loading import Study, space_of


def design_parameters(study: Study) -> list[str]:
    """Those that the law and its filter use, and the `choose` axes.

    One that the plant uses too is not the user's to pick: a law may be matched to a mass or a
    delay, but the machine decides them.
    """
    gains = [name for name in study.gains if name not in study._of_plant]
    return list(dict.fromkeys([*gains, *space_of(study).choices]))
