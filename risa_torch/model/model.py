"""``RISAModel``: wires the pipeline and holds the result."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from risa_torch.data.frame_labels import check_row_order, column_labels
from risa_torch.data.histories import by_subject, to_first_event
from risa_torch.data.nested import map_tensors
from risa_torch.data.study import check_counts, check_strata, check_study
from risa_torch.data.survival import Array, SurvivalData, check_data
from risa_torch.data.wild import without_wild_values
from risa_torch.effects.strata import with_strata
from risa_torch.errors import ConvergenceWarning, RISAWarning
from risa_torch.fusion.admm import MAX_ITER, TOL
from risa_torch.fusion.mbic import subsample_path
from risa_torch.fusion.path import FusionPath
from risa_torch.inference import diagnostics as notes
from risa_torch.inference.bound import effect_bounds
from risa_torch.model import storage, stored_form
from risa_torch.model.analyses import Analyses
from risa_torch.model.competing import fit_competing
from risa_torch.model.fit_fusion import fit_fusion
from risa_torch.model.fit_histories import check_supported, fit_histories
from risa_torch.model.fit_mixture import fit_mixture
from risa_torch.model.fits import AnyFit, MixtureFit, predictive
from risa_torch.model.prediction import PredictionMethods
from risa_torch.model.settings import ARGUMENTS, Settings, check_network, check_settings, storable_arguments
from risa_torch.networks.crossfit import cross_fitted
from risa_torch.networks.features import check_features
from risa_torch.networks.network import Network
from risa_torch.networks.own import MakeModule
from risa_torch.search.planning import one_group
from risa_torch.search.sampling import without_repeats


def _for_given_rows(result: AnyFit, data: SurvivalData) -> AnyFit:
    """With one result for each of the caller's rows, and a warning of any times of 0."""
    result = replace(result, subjects=map_tensors(result.subjects, data.by_row))
    if data.at_zero is None:
        return result
    first, events = float(data.time[~data.at_zero].min()), int(data.event[data.at_zero].sum())
    said = notes.zero_time_warning(events, int(data.at_zero.sum()) - events, first)
    return result.with_warnings(said).with_inputs(first_time=first)


class RISAModel(PredictionMethods, Analyses):
    """Find hidden subgroups in censored times, from tensors or arrays.

    The model is log T = zᵀρ_k + xᵀβ + σε, where each subject's group k is hidden. The effects ρ of ``z``
    differ between the groups, and the effects β of ``x`` do not. Groups are numbered from 0, in the order of
    the first column of ``rho_``. Shapes use n for the subjects, K for the groups, and q, p and m for the
    columns of ``z``, ``x`` and ``w``.

    The model is an ``nn.Module``. Its predictions have its dtype and device, and are differentiable in the
    covariates. They need ``w`` if the fit had it. Where a prediction takes ``after``, that is a time already
    survived, one for all subjects or one for each, and times count from there.

    The settings from ``errors`` to ``gate`` apply only to the default selection, by likelihood. Those from
    ``loss`` to ``standardize`` belong to the paper's fusion estimator, and change nothing of the default's
    but ``path_``.

    Args:
        selection: How the groups are chosen: ``"likelihood"`` fits censored mixture models, and ``"mbic"``
            uses the paper's fusion penalty and modified BIC. The mixture with that many groups is then
            reported, and the penalised solutions are in ``path_``.
        n_groups: Fix the number of groups. By default the data decide.
        max_groups: The most groups to try. Under ``"mbic"``, this and ``n_groups`` restrict which λ may be
            chosen.
        errors: The distribution of ε. ``"auto"`` chooses it from the data, and alone lets σ depend on ``x``.
            ``"flexible"`` is a spline. The named families are ``"normal"``, ``"extreme_value"`` (or
            ``"weibull"``), ``"logistic"`` (or ``"log_logistic"``), ``"gumbel"``, ``"skewed"``, ``"t1"`` to
            ``"t30"``, ``"contaminated"`` and ``"contaminated15"``.
        proportional: What an effect multiplies: ``"times"``, ``"hazards"`` or ``"odds"``. The last two
            replace log T by an increasing spline of it, which all share. ``"auto"`` lets the data decide if
            ``errors`` is ``"auto"`` too, and otherwise means ``"times"``.
        cure: Whether a fraction of the subjects never has the event: True, False or ``"auto"``. That lets the
            data decide if ``errors`` is ``"auto"`` too, and otherwise means False.
        spread: ``"by_group"`` gives each group its own σ, and ``"common"`` gives all the same. ``"auto"``
            lets the data decide if ``errors`` is ``"auto"`` too, and otherwise means ``"common"``.
        over_time: Whether an effect of ``z`` changes with time. True requires one that does, beside any
            groups. ``"auto"`` lets the data decide, but means False if ``errors`` names a family.
        gate: How ``w`` predicts the group. ``"sparse"`` selects a few columns and the shape of their effect,
            and ``"all"`` is a multinomial logistic regression on every column. ``"auto"`` means ``"all"`` if
            ``errors`` names a family, and otherwise ``"sparse"``.
        network: Replace xᵀβ by a cross-fitted function of ``x``: ``"linear"`` for ridge regression, ``"mlp"``
            for a neural network, or a function without arguments that returns a new ``nn.Module``, which maps
            a batch of ``x`` to one number a row.
        fit_intercept: Add a common intercept, unless ``z`` or ``x`` already spans a constant. A model with a
            ``network`` always has one.
        loss: The loss of the fusion estimator: ``"huber"``, ``"tukey"``, ``"squared"``, an elementwise torch
            function, or an object with such a ``value`` method.
        tau: The threshold of Huber's or Tukey's loss. Under ``"mbic"``, ``"auto"`` is 1.345 or 4.685 robust
            standard deviations of the errors within groups.
        penalty: The fusion penalty: ``"scad"``, ``"mcp"`` or ``"l1"``.
        a: The concavity of the penalty. SCAD needs a > 2 and a > 1 + 1/ϑ, and MCP needs a > 1 and a > 1/ϑ.
        vartheta: ADMM's penalty parameter ϑ.
        lambdas: The grid of the penalty's λ. By default it is derived from the data, or is 0.8 to 4 without
            ``standardize``.
        start: The starting values under ``"mbic"``: ``"ridge"`` is the paper's, and ``"search"`` the
            partitions that a mixture model finds. By default it is ``"search"`` with ``standardize``, and
            ``"ridge"`` without.
        standardize: Run the fusion estimator on standardised scales, so that ``tau`` and ``lambdas`` count
            robust standard deviations, and then refit its groups by likelihood. False keeps the penalised
            effects, and needs ``selection="mbic"``.
        tol: ADMM stops at this primal residual. A mixture stops when a step would gain less than ``tol``²/10
            in log-likelihood.
        max_iter: The most iterations of ADMM. A mixture takes at most 500, or this if it is lower.
        device: Where to compute. By default it is the device of the inputs.
        dtype: The precision, float64 by default.
        seed: The seed of the random starts and subsamples. The global random state is not used.
        progress: Show a progress bar.
    """

    _row_labels: Sequence[object] | None = None  # by which messages name the rows of a table
    _first_rows: Tensor | None = None  # after a fit with ``subject``, the caller's row at which each begins

    def __init__(
        self,
        *,
        selection: str = "likelihood",
        loss: Any = "huber",
        tau: float | str = "auto",
        penalty: str = "scad",
        a: float = 3.0,
        vartheta: float = 1.0,
        lambdas: Array | None = None,
        n_groups: int | None = None,
        max_groups: int | None = 8,
        fit_intercept: bool = True,
        errors: str = "auto",
        cure: bool | str = "auto",
        spread: str = "auto",
        over_time: bool | str = "auto",
        proportional: str = "auto",
        gate: str = "auto",
        network: str | MakeModule | None = None,
        start: str | None = None,
        standardize: bool = True,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        device: str | torch.device | None = None,
        dtype: torch.dtype | None = None,
        seed: int = 0,
        progress: bool = False,
    ) -> None:
        given = locals()
        super().__init__()
        for name in ARGUMENTS:
            setattr(self, name, given[name])
        check_settings(self)
        self.metadata_: dict[str, Any] = {}
        self._data = self._histories = None

    @classmethod
    def published(cls, **settings: Any) -> Self:
        """The paper's estimator, with our choice of the grid and the tolerance, which it does not give.

        Its groups' proportions, memberships and predictions come from a censored mixture that holds the
        paper's effects fixed. The fused partitions are in ``path_``.

        It takes the same settings as ``RISAModel``, and starts from ``selection="mbic"``,
        ``standardize=False``, ``fit_intercept=False``, ``max_groups=None``, ``start="ridge"`` and
        ``tau=1.345``.
        """
        paper = {"selection": "mbic", "standardize": False, "fit_intercept": False, "max_groups": None}
        return cls(**{**paper, "start": "ridge", "tau": 1.345, **settings})

    def fit(
        self,
        z: Array,
        x: Array | None,
        event: Array,
        time: Array,
        *,
        w: Array | None = None,
        names: Mapping[str, Sequence[str]] | None = None,
        entry: Array | None = None,
        lower: Array | None = None,
        case_weights: Array | None = None,
        cluster: Array | None = None,
        counts: Array | None = None,
        competing: Array | None = None,
        strata: Array | None = None,
        subject: Array | None = None,
    ) -> Self:
        """Fit the model, with the warnings of ``diagnostics_``. A failed fit leaves an earlier one whole.

        The inputs are tensors, arrays or pandas objects, and are copied. The columns of a pandas frame are
        matched by label at prediction. Pandas inputs that have the same row labels in different orders are
        refused. Error messages count rows from 0. The modified BIC does not support ``w``, ``entry``,
        ``lower``, ``case_weights``, ``cluster`` or ``strata``.

        Args:
            z: ``(n, q)`` or ``(n,)``: the covariates whose effect may differ by group. A column of ones gives
                each group its own intercept.
            x: ``(n, p)`` or None: the covariates with a common effect. Your own network can take any
                ``(n, ...)``.
            event: ``(n,)``: true or 1 for an event, and false or 0 for censoring.
            time: ``(n,)``: the time of the event or of censoring. A time of 0 is read as earlier than the
                first positive one, with a warning.
            w: ``(n, m)``: the candidate effect modifiers, which may predict a subject's group. Leave out any
                constant.
            names: Column names for the tables and messages, under the keys ``"z"``, ``"x"`` and ``"w"``.
            entry: ``(n,)``: the time at which each subject came under observation, or 0.
            lower: ``(n,)``: for an interval-censored event, the last time at which it had not happened. It is
                0 for left censoring, and ``time`` for an exact time. Censored rows ignore it.
            case_weights: ``(n,)``: positive sampling weights. Their scale does not matter.
            cluster: ``(n,)``: equal labels for rows that are not independent.
            counts: ``(n,)``: the number of identical subjects in each row, from 1 up. The fit is that of the
                repeated rows, and results such as ``labels_`` have one entry for each row given.
            competing: ``(n,)``: true where a competing event ended the follow-up. Such subjects count as
                censored, so effects and groups are cause-specific. A second fit gives ``predict_incidence``.
            strata: ``(n,)``: labels, such as a trial's sites. Each stratum has its own baseline level, and
                the effects are learnt within strata. Predictions take them too. Without them, or for a new
                label, a prediction is for an average stratum.
            subject: ``(n,)``: equal labels for the rows of one subject, each at risk from ``entry`` to
                ``time``. ``z`` and ``x`` may change between them, and events may recur. ``w`` and the stratum
                are those of the first. Results such as ``labels_``, and later arguments such as ``by``, have
                one entry for each subject, in order of first appearance.
        """
        settings = check_settings(self)
        study = {"entry": entry, "lower": lower, "case_weights": case_weights, "cluster": cluster}
        study["competing"] = competing
        row_labels: Any = self._row_labels
        rows = {"z": z, "x": x, "event": event, "time": time, "w": w, "counts": counts, "strata": strata}
        check_row_order(rows | study | {"subject": subject})
        labels = {name: column_labels(value) for name, value in {"z": z, "x": x, "w": w}.items()}
        names = dict(names or {})
        linear, inputs = (x, None) if settings.network is None else (None, names.pop("x", None))
        with self._solving(None, None):
            copies = None if counts is None else check_counts(counts, time)
            options: dict[str, Any] = {"fit_intercept": settings.fit_intercept, "device": settings.device}
            options |= {"allow_zero": True, "allow_eventless": settings.selection == "likelihood"}
            given = check_data(z, linear, event, time, w, names=names, counts=copies, **options)
            given, fences, about_wild = check_study(given, **study), None, dict[str, str]()
            time, begins, firsts = given.time, None, None
            if subject is not None:
                given, begins, firsts = by_subject(given, subject)
                check_supported(
                    given, settings, is_cut=len(begins) < len(time), has_counts=copies is not None
                )
                places = begins.cpu().numpy()
                row_labels = places if row_labels is None else np.asarray(row_labels)[places]
            given, sites = check_strata(given, strata, time, slice(None) if firsts is None else firsts)
            if settings.selection == "likelihood" and settings.rivals:
                given, fences, about_wild = without_wild_values(given, row_labels)
            given = given if copies is None else given.repeated(copies.to(given.time.device))

        def solve(data: SurvivalData, settings: Settings) -> tuple[AnyFit, SurvivalData]:
            data, network = self._with_network(data, x, inputs, settings)
            estimator = fit_fusion if settings.selection == "mbic" else fit_mixture
            estimator = estimator if data.subject is None else fit_histories
            with self._solving("Fitting", None) as tick:
                data, table = with_strata(data)
                result = estimator(data, settings, tick).with_inputs(column_labels=labels, network=network)
            if table is not None:
                result = result.with_inputs(strata=sites, of_strata=table.to(settings.dtype))
            if result.adjustment:
                terms = result.adjustment(data.x.to(settings.dtype), data.w.to(settings.dtype))
                data = replace(data, terms=terms.to(data.x))
            return result, data

        result, data = solve(given, settings)
        result = _for_given_rows(result.with_warnings(about_wild).with_inputs(fences=fences), given)
        if given.competing is not None:
            with self._solving(None, None, one_thread=False):
                other, said = fit_competing(given, settings, lambda *task: solve(*task)[0])
            result = replace(result.with_warnings(said), competing=other)
        # Warn first: where warnings are errors, the fit has failed and must change nothing.
        for code, message in result.diagnostics.warnings.items():
            warnings.warn(
                message, ConvergenceWarning if code == "not_converged" else RISAWarning, stacklevel=2
            )
        self._hold(result.with_inputs(follow_up=float(f"{float(data.time.max()):.2g}")))
        self._data, self._settings = to_first_event(data), settings
        self._histories = None if data.subject is None else data
        self._first_rows = None if firsts is None else firsts.unique_consecutive()
        return self

    def _with_network(
        self, data: SurvivalData, x: Array | None, names: Sequence[str] | None, settings: Settings
    ) -> tuple[SurvivalData, Network | None]:
        """With any network's outputs as x."""
        if settings.network is None:
            return data, None
        features = check_features(x).detach().to(settings.device)
        if data.given_row is not None and len(features) == data.n_rows:
            features = features[data.given_row.to(features.device)]
        # A network on a table is too small to gain from threads, and on a busy machine they slow it down.
        with self._solving("Training", None, unit="rounds", one_thread=features.ndim == 2) as tick:
            data, network = cross_fitted(data, features, names, settings.network, settings.generator(), tick)
            return data, map_tensors(network, lambda t: t.to(settings.dtype) if t.is_floating_point() else t)

    def _hold(self, result: AnyFit | None) -> None:
        super()._hold(result)
        self._data = self._histories = None

    @property
    def effect_bound_(self) -> Tensor | None:
        """``(q,)``: after a finding of one group, how different two groups of equal size could still be.

        It is a 95% upper bound on the ratio of their ``ratios_``, for one unit of ``z``, and is computed on
        first use or on saving. It is None with several groups, for ``published()``, where the times are
        coarse or fall at visits, where the model does not fit or no effect is determined, for subjects who
        keep several rows, and in files of format 1.
        """
        fit = self._fit
        if not isinstance(fit, MixtureFit) or fit.inputs.changing_columns is not None:
            return None
        wanted = fit.n_groups == 1 and not {"coarse", "visits", "misfit"} & set(fit.diagnostics.warnings)
        if wanted and fit.effect_bound is None and self._data is not None and fit.se.rho.isfinite().any():
            with self._solving("Bound", None):
                settings = replace(self._settings, scales=(fit.proportional,))
                bounds = effect_bounds(*one_group(without_repeats(self._data)[0], settings, quick=True))
            self._result = fit = replace(fit, effect_bound=bounds)
        return None if fit.effect_bound is None else fit.estimate.rho.new_tensor(fit.effect_bound).exp()

    @property
    def path_(self) -> FusionPath:
        """The fusion estimator's solution at each λ, as a ``FusionPath``.

        Under ``selection="likelihood"`` it has no part in the fit. It is computed on first use or on saving,
        from a subsample of the events, so its ``alpha`` and ``labels`` do not line up with the input.
        """
        self._refuse_histories("The fusion path")
        if (path := self._fit.path) is None:
            assert self._data is not None
            with self._solving(None, None):
                path = subsample_path(self._data, self.origin_, self._settings)
                like = self.rho_
                path = map_tensors(path, lambda t: t.to(like if t.is_floating_point() else like.device))
            super()._hold(replace(self._fit, path=path))
        return path

    def _save_to_state_dict(self, *args: Any) -> None:
        if self._result is not None:
            self._with_path()
        super()._save_to_state_dict(*args)

    def _with_path(self) -> AnyFit:
        """The fit as it is stored: with its path, if it can have one."""
        return replace(self._fit, path=self.path_) if self._fit.inputs.changing_columns is None else self._fit

    def _stored_facts(self) -> stored_form.Facts:
        if self._result is not None:
            _ = self.effect_bound_  # it cannot be made once the data are gone
        return super()._stored_facts()

    def _place(self) -> Tensor | None:
        settings = vars(self)
        if (place := super()._place()) is None and (settings["device"] or settings["dtype"]):
            return torch.empty(
                0, dtype=settings["dtype"] or torch.float64, device=settings["device"] or "cpu"
            )
        return place

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        subjects: bool = False,
        metadata: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the model atomically, without pickle.

        Per-subject results such as ``labels_`` are stored only if ``subjects`` is True, and the
        inputs never. ``metadata`` is any JSON data; it comes back as ``metadata_``.
        """
        tensors = {
            name: value
            for name, value in stored_form.tensors_of(self._with_path()).items()
            if subjects or name not in stored_form.PER_SUBJECT
        }
        own = dict(self.metadata_ if metadata is None else metadata)
        storage.write_model(
            path,
            tensors,
            {"facts": self._stored_facts(), "arguments": storable_arguments(self), "metadata": own},
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, network: MakeModule | None = None) -> Self:
        """Read a model that ``save`` wrote, onto the CPU.

        One that was fitted with your own module can predict only if ``network`` is that function again.
        """
        with torch.device("cpu"):
            tensors, document = storage.read_model(path)
        model = cls()
        try:
            arguments = document["arguments"]
            for name in set(ARGUMENTS) & set(arguments):
                setattr(model, name, arguments[name])
            model.dtype = {"torch.float32": torch.float32, "torch.float64": torch.float64}.get(
                arguments["dtype"]
            )
            with torch.device("cpu"):
                model._hold(stored_form.fit_of(tensors, document["facts"]))
                z, x, w = (model.rho_.new_ones(1, len(model._fit.names[name])) for name in "zxw")
                predictive(model._fit, z, x, w)
            model.metadata_ = document["metadata"]
        except (KeyError, TypeError, ValueError, AttributeError, RuntimeError):
            raise storage.damaged(path) from None
        if network is not None:
            model.network = check_network(network)
            model._module()
        return model

    def extra_repr(self) -> str:
        fitted = (
            f"n_groups_={self.n_groups_}, n_subjects_={self.n_subjects_}" if self._result else "not fitted"
        )
        return f"selection={self.selection!r}, {fitted}"
