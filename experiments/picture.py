"""Draw the README's picture: ``python -m experiments.picture`` writes docs/images/result.png."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from risa_torch.datasets import Design
from risa_torch.report import plot_effects, plot_selection
from risa_torch.report.style import colour, prepare
from risa_torch.selection.compared import BASELINE_RIVAL, CHANGING_RIVAL, FLEXIBLE_RIVAL
from risa_torch.tables import RISAFitter

TARGET = Path(__file__).parents[1] / "docs" / "images" / "result.png"
DESIGN = Design(
    rho=((-1.5,), (0,), (1.5,)), beta=(0.3,), n=500, intercept=2, scale=0.25, censoring=0.25, scheme="random"
)


def main() -> None:
    """Fit simulated data in which exposure harms one hidden group, spares one and helps one."""
    sample = DESIGN.sample(seed=0)
    columns = {"exposure": sample.z[:, 0], "age": sample.x[:, 0], "time": sample.time, "event": sample.event}
    frame = pd.DataFrame({name: values.numpy() for name, values in columns.items()})
    fitter = RISAFitter().fit(frame, "time", "event", varying="exposure", common="age")

    figure = Figure(figsize=(11, 3.4), layout="constrained")
    subjects, selection, effects = figure.subplots(1, 3, width_ratios=[1.15, 1, 1.05])
    for (label, event), rows in frame.groupby([fitter.labels_, "event"]):
        shade = colour(f"group {label}")
        subjects.scatter(
            rows["exposure"],
            rows["time"],
            s=11,
            linewidths=0.6,
            edgecolors=shade,
            facecolors=shade if event else "none",
        )
    prepare(subjects).set(xlabel="Exposure (open circles are censored)", ylabel="Time", yscale="log")
    marks = plot_selection(fitter, selection).get_legend_handles_labels()
    short = {
        FLEXIBLE_RIVAL: "flexible errors",
        BASELINE_RIVAL: "baselines only",
        CHANGING_RIVAL: "changing effect",
    }
    selection.legend(
        marks[0], [short.get(label, label) for label in marks[1]], frameon=False, loc=(0.42, 0.55)
    )
    selection.set_ylabel("BIC above the best")
    plot_effects(fitter, effects)
    titles = ("Subjects, by the group found", "How many groups", "Effects, with 95% intervals")
    for ax, title in zip(figure.axes, titles, strict=True):
        ax.set_title(title, loc="left", fontweight="bold")
    figure.savefig(TARGET, dpi=110)


if __name__ == "__main__":
    main()
