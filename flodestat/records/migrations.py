"""Bring the contents of an older file up to the present schema, one version at a time.

A migration sees only dicts, lists and arrays, so that no change to a class can alter it.
"""

from __future__ import annotations

from typing import Any

Tree = dict[str, Any]

_OUTDATED = (
    "This fit was made by flodestat 0.1, which reads a lasting difference between trials as a slow "
    "decay. Fit it again unless a trial's start says nothing about its later forcing."
)


def migrated(tree: Tree, version: int) -> Tree:
    """Return a fit of the given format version in the present one."""
    if version < 1:
        raise ValueError(f"there is no format version {version}")
    for step in (_from_version_1,)[version - 1 :]:
        tree = step(tree)
    return tree


def _from_version_1(old: Tree) -> Tree:
    """Version 1 had no trial level and no carry-over, and its estimates were the history's end.

    Its equal weighting was plain least squares, from each trial's first responses.
    """

    def tagged(part: Tree, **changes: Any) -> Tree:
        return {**part, "kind": part["record"].lower(), **changes}

    def flat(rates: Any) -> Any:
        return None if rates is None else rates.ravel()

    design, estimate, settings = old["spec"]["design"], old["estimate"], old["options"]["settings"]
    history, effects = estimate["history"], design["effects"]
    random = [{"kind": "trial start", "order": history["rates"].shape[2]}]
    if effects["rotation"].size:
        random.append({"kind": "trial curve", "curve": tagged(effects)})
    design = tagged(design, terms=list(map(tagged, design["terms"])), random_terms=random)
    design |= {"timings": [], "known_rates": None}
    theta = history["rates"].reshape(len(history["scale"]), -1)
    count = 1.0 + len(effects["penalties"]) + theta.shape[1] * estimate["rates_estimated"]
    if estimate["per_trial"] is not None:
        count += old["uncertainty"]["edf"].sum() + len(estimate["per_trial"])
    elif estimate["weighting"] == "equal":
        count += old["uncertainty"]["edf"].sum()
    else:
        count += sum(len(term["penalties"]) or 1 for term in design["terms"])
    equal, fixed = estimate["weighting"] == "equal", not estimate["rates_estimated"]
    contest = estimate["gain"] and {
        "kind": "contest",
        "other_theta": flat(estimate["other_rates"]),
        "gain": estimate["gain"][0],
        "gain_error": estimate["gain"][1],
        "pvalue": None,
        "doubt": None,
    }
    outdated = theta.size and not fixed and old["options"]["method"] == "em"
    options = {**settings, "start": flat(settings["start"]), "fixed": flat(settings["fixed"])}
    return {
        **old,
        "kind": "fit",
        "spec": tagged(old["spec"], kind="spec", design=design, grouping_columns=[]),
        "options": tagged(old["options"], **options, theta_from="likelihood"),
        "scaling": tagged(old["scaling"]),
        "estimate": tagged(
            estimate,
            history=tagged(history, theta=theta),
            temper=0.0 if equal else 1.0,
            theta_from="fixed" if fixed else "least squares" if equal else "likelihood",
            theta=theta[-1],
            scale=float(history["scale"][-1]),
            effect_weights=history["effect_weights"][-1],
            term_weights=history["term_weights"][-1],
            contest=contest,
            deviations=[],
            information=None,
            carry_over=[],
            inputs_silent=False,
        ),
        "uncertainty": tagged(old["uncertainty"]),
        "n_parameters": float(count),
        "remarks": [*old["remarks"], *([_OUTDATED] if outdated else [])],
    }
