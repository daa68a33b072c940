"""A first look: a simulated example beside its truth, then two real data sets."""

import warnings

import pandas as pd
import torch
from lifelines.datasets import load_gbsg2, load_waltons

from risa_torch import RISAFitter, RISAModel, RISAWarning
from risa_torch.datasets import example


def simulated() -> None:
    sample = example(1).sample(0)
    print(
        f"True effects {sorted(sample.rho[:, 0].tolist())} in equal groups; true beta {sample.beta.tolist()}."
    )
    for name, model in (("RISAModel.published()", RISAModel.published()), ("RISAModel()", RISAModel())):
        model.fit(*sample.inputs)
        right = (torch.cdist(model.alpha_, sample.rho).argmin(1) == sample.labels).double()
        print(f"\n{name} finds {model.n_groups_} groups. It places {right[sample.event].mean():.0%} of the")
        print(f"events and {right[~sample.event].mean():.0%} of the censored subjects in their true group.")
        print(model.summary[["coef", "se(coef)"]].round(3))
        for warning in model.diagnostics_.warnings.values():
            print("Warning:", warning)


def hormone_therapy() -> None:
    common = "age + log(pnodes) + tgrade + log1p(progrec)"
    fitter = RISAFitter().fit(load_gbsg2(), "time", "cens", varying="horTh", common=common, membership=common)
    fitter.print_summary()


def fruit_flies() -> None:
    flies = load_waltons()
    fitter = RISAFitter().fit(flies[["T", "E"]], "T", "E", varying="1")
    fitter.print_summary()
    three = RISAFitter(n_groups=3).fit(flies[["T", "E"]], "T", "E", varying="1")
    print("\nThe three groups against the genotype, which the fit did not see:")
    print(pd.crosstab(three.labels_, flies["group"].rename("genotype")))


def main() -> None:
    parts = {
        "Simulated: the paper's Example 1, 200 subjects, 40% censored": simulated,
        "gbsg2: does the effect of hormone therapy vary?": hormone_therapy,
        "waltons: lifespans of fruit flies, with the genotype hidden": fruit_flies,
    }
    with warnings.catch_warnings(action="ignore", category=RISAWarning):  # each part prints its own
        for title, show in parts.items():
            print(f"\n{title}\n{'=' * len(title)}")
            show()


if __name__ == "__main__":
    main()
