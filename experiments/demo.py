"""A first look: a simulated example beside its truth, then three real data sets."""

import importlib.util
import warnings

import pandas as pd
import torch

from experiments import examples
from risa_torch import RISAModel, RISAWarning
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
    examples.hormone_therapy().print_summary()


def heart_attacks() -> None:
    if importlib.util.find_spec("SurvSet") is None:
        print('These data need the SurvSet package: run pip install ".[real-data]".')
    else:
        examples.heart_attacks().print_summary()


def fruit_flies() -> None:
    examples.fruit_flies()[0].print_summary()
    three, genotype = examples.fruit_flies(n_groups=3)
    print("\nThe three groups against the genotype, which the fit did not see:")
    print(pd.crosstab(three.labels_, genotype))


def main() -> None:
    parts = {
        "Simulated: the paper's Example 1, 200 subjects, 40% censored": simulated,
        "Breast cancer: does the effect of hormone therapy vary? (days)": hormone_therapy,
        "Heart attacks: does the risk from ventricular fibrillation vary? (years)": heart_attacks,
        "Fruit flies: are there hidden groups in their lifespans? (days)": fruit_flies,
    }
    with warnings.catch_warnings(action="ignore", category=RISAWarning):  # each part prints its own
        for title, show in parts.items():
            print(f"\n{title}\n{'=' * len(title)}")
            show()


if __name__ == "__main__":
    main()
