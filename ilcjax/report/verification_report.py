"""What a verification's page holds."""

import numpy as np
from matplotlib.figure import Figure

from ilcjax.core.status import STATUS_WORDS
from ilcjax.findings.verification import Profile, VerificationFindings
from ilcjax.report import pictures, style
from ilcjax.report.colours import LINE_COLOURS
from ilcjax.report.page import PagePart, Report
from ilcjax.report.phrases import number
from ilcjax.report.pictures import Picture

_VERDICTS = {"counterexample": "not safe", "proof": "proven safe", "search": "no failure found"}
_MOST_PROFILES = 12
_LINEAR_NORMS = 10  # with a higher peak, a linear axis would hide what happens near 1


def of_verification(findings: VerificationFindings) -> Report:
    parts, files = [], {}
    if findings.profiles:
        parts.append(_profiles_part(findings))
    if findings.frequencies:
        files["verified_frequency.png"] = pictures.of_gains(findings.frequencies)
        text = "On the worst plant. ‖M‖₂ differs from the peak, because a trial has two ends."
        parts.append(PagePart("Over frequency", text, list(files.values())))
    if findings.box.names:
        worst, axes = findings.verification.parameters, findings.box.axes
        rows = [(name, axes[name].a, axes[name].b, worst[name]) for name in findings.box.names]
        parts.append(PagePart("The box", header=("parameter", "from", "to", "worst"), rows=rows))
    if findings.by_case:
        header = (*findings.by_case[0][0], "‖M‖₂", "status")
        worsts = [
            (*plant.values(), "" if np.isnan(norm) else number(norm, 6), STATUS_WORDS[status])
            for plant, norm, status in findings.by_case
        ]
        title = f"The worst found on each {' and '.join(findings.cases)}"
        parts.append(PagePart(title, header=header, rows=worsts))
    return Report(parts, files, tiles=_tiles(findings))


def _tiles(findings: VerificationFindings) -> list[tuple[str, str]]:
    result = findings.verification
    norm = "not known" if np.isnan(result.norm2) else number(result.norm2, 4)
    tiles = [("verdict", _VERDICTS[result.outcome]), ("‖M‖₂ of the worst plant", norm)]
    if result.measured_bound is not None and not np.isnan(result.measured_bound):
        tiles.append(("largest gain on the measured lines", number(result.measured_bound, 4)))
    return tiles


def _profiles_part(findings: VerificationFindings) -> PagePart:
    def sway(profile: Profile) -> float:
        return float(np.ptp(profile.norms)) if np.isfinite(profile.norms).all() else np.inf

    result, profiles = findings.verification, findings.profiles
    text = "The other parameters are held as on the worst plant." * (len(profiles) > 1)
    if len(profiles) > _MOST_PROFILES:
        text += f" These are the {_MOST_PROFILES} of {len(profiles)} that move the norm most."
        profiles = sorted(profiles, key=sway, reverse=True)[:_MOST_PROFILES]
    drawn = [
        Picture(
            style.png(_profile_figure(one, float(result.parameters[one.name]), result.norm2)),
            f"‖M‖₂ along {one.name}",
        )
        for one in profiles
    ]
    return PagePart("Through the worst plant", text, drawn)


def _profile_figure(profile: Profile, worst: float, norm: float) -> Figure:
    drawing = style.figure(6.4, 3.4)
    ax = drawing.add_subplot()
    place = np.searchsorted(profile.values, worst)  # a narrow peak lies between the line's points
    values, norms = np.insert(profile.values, place, worst), np.insert(profile.norms, place, norm)
    ax.plot(values, np.where(norms < 1e200, norms, np.nan), color=LINE_COLOURS["monotonic"])
    ax.axhline(1, color="black", linestyle="dashed", linewidth=0.8, label="not safe above 1")
    if norm < 1e200:
        label = f"the worst plant: {number(norm, 4)}"
        ax.plot(worst, norm, "ko", markerfacecolor="none", label=label)
    if not profile.sound.all():
        faulty, foot = profile.values[~profile.sound], ax.get_xaxis_transform()
        look = {"color": LINE_COLOURS["divergent"], "label": "the status is not ok"}
        ax.plot(faulty, np.full(len(faulty), 0.03), "x", transform=foot, **look)  # type: ignore[arg-type]
    ax.set(xlabel=style.literal(profile.name), ylabel="‖M‖₂")
    ax.ticklabel_format(useOffset=False)
    if (norms > _LINEAR_NORMS).any():
        style.log_scale(ax, "y")
    if profile.logarithmic:
        style.log_scale(ax, "x")
    ax.grid(alpha=0.3)
    ax.legend(fontsize=8)
    return drawing
