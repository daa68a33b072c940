"""The designs of the study. Every one is fitted by ``RISAModel()`` with no setting changed."""

from dataclasses import dataclass, replace

from risa_torch.datasets import Design, example


@dataclass(frozen=True)
class Cell:
    part: str  # the table that it belongs to
    name: str
    design: Design
    replications: int = 200
    test: bool = False  # whether to run the homogeneity test too


def _paper() -> list[Cell]:
    grid = [(1, case, n) for case in (1, 2, 3) for n in (100, 200)]
    grid += [(2, 3, n) for n in (100, 200)] + [(3, case, 100) for case in (1, 2, 3)]
    cells = [
        Cell(
            "paper",
            f"Example {number}{f', case {case}' if number != 2 else ''}, n = {n}, 40%",
            example(number, case=case, n=n, censoring=0.4),
        )
        for number, case, n in grid
    ]
    return [*cells, Cell("paper", "Example 5, n = 300, 40%", example(5), 100)]


def _beyond() -> list[Cell]:
    base = example(1, n=400)
    designs = {
        "binary treatment": replace(base, z="binary", scheme="random"),
        "subgroup intercepts": replace(base, z="intercept", scheme="random"),
        "groups (4, −4), (−4, 4), (0, 0)": replace(base, rho=((4, -4), (-4, 4), (0, 0))),
        "85/15 split": replace(base, rho=((0,), (4,)), proportions=(0.85, 0.15)),
        "Weibull errors": replace(base, errors="extreme_value"),
        "5% gross outliers": replace(base, errors="normal", outliers=0.05),
        "censoring that depends on x": replace(base, scheme="by_x"),
        "times rounded to whole months": replace(base, intercept=3, scheme="random", rounding=1),
    }
    return [Cell("beyond", name, design) for name, design in designs.items()]


def _one_group() -> list[Cell]:
    errors = {
        "normal": ("normal", 0.5),
        "t(3)": ("t3", 0.5),
        "Weibull": ("extreme_value", 0.5),
        "log-logistic": ("logistic", 0.5),
        "spread depends on x": ("heteroscedastic", 1.0),
    }
    return [
        Cell(
            "one group",
            f"{name}, {'continuous' if z == 'normal' else z} z, n = {n:,}",
            example(3, n=n, z=z, errors=kind, scale=scale),
            200 if n == 200 else 100,
            test=n == 200 and kind in ("normal", "t3"),
        )
        for n, kinds in ((200, ("normal", "binary")), (3000, ("binary",)))
        for name, (kind, scale) in errors.items()
        for z in kinds
    ]


def _large() -> list[Cell]:
    design = example(1, n=100_000, rho=((0,), (4,)), proportions=(0.98, 0.02))
    return [
        Cell("large", "a group of 2%, n = 100,000", design, 20),
        Cell("large", "Example 1, case 3, n = 100,000", example(1, n=100_000), 10),
        Cell(
            "large", "one group, normal, binary z, n = 100,000", example(3, case=1, n=100_000, z="binary"), 10
        ),
    ]


CELLS = [*_paper(), *_beyond(), *_one_group(), *_large()]
