"""Checks that a request's options fit together: that none lacks what it needs, and none is ignored in silence."""

from __future__ import annotations

from collections.abc import Iterator

from fabdask._checks import as_names
from fabdask._errors import InputError
from fabdask._messages import first_few, flag
from fabdask._options.declaration import Group, declared
from fabdask._options.inputs import PRIOR_KINDS, CohortInputs, Inputs, tables_of
from fabdask._options.settings import PLAIN_ADJUSTMENTS, Settings
from fabdask._prepare.sample_annotations import parse_subset
from fabdask._stats.methods import method_of

_GROUPS_OF_THE_PRIOR = (Group.EXTERNAL, Group.KNOWLEDGE, Group.METHOD)
UNUSED_ANNOTATIONS = (
    f"{flag('annotations')} is given, but nothing uses it. Add {flag('subset')} or {flag('covariate_columns')}."
)


def _has_external_cohort(inputs: Inputs) -> bool:
    return bool(tables_of(inputs.external) or parse_subset(inputs.external_subset, flag("external_subset")))


def leaves_annotations_unused(inputs: CohortInputs, settings: Settings, has_subset: bool) -> bool:
    return inputs.annotations is not None and not (has_subset or as_names(inputs.covariate_columns) or settings.subject)


def check_sources(inputs: Inputs, settings: Settings) -> None:
    """Refuse a test whose method or options need an input that is not given."""
    subsets = parse_subset(inputs.subset, flag("subset")), parse_subset(inputs.external_subset, flag("external_subset"))
    has_cohort = _has_external_cohort(inputs)
    has_any = has_cohort or any(getattr(inputs, kind) is not None for kind in PRIOR_KINDS)
    if method_of(settings).needs_cohort and not has_cohort and inputs.prior_matrix is None:
        raise InputError(
            f'The method "{settings.method}" needs another cohort. Give one with {flag("external")} or '
            f'{flag("prior_matrix")}, or use the method "pooled".'
        )
    if not settings.intercept and not has_any:
        raise InputError("Without an intercept and without prior information there is nothing to fit. Add either.")
    if inputs.external_covariates is not None and not has_cohort:
        raise InputError(f"{flag('external_covariates')} is given, but no external cohort. Add {flag('external')}.")
    if leaves_annotations_unused(inputs, settings, any(subsets)):
        raise InputError(UNUSED_ANNOTATIONS)


def unused_options(inputs: Inputs, given: Settings) -> Iterator[str]:
    """A warning for each option that the others leave without effect. `given` has no defaults filled in yet."""
    groups = {
        name: option.group
        for options in (inputs, given)
        for name, (option, default) in declared(type(options)).items()
        # An option whose default is None may hold a table, which cannot be compared with `!=`.
        if (getattr(options, name) is not None if default is None else getattr(options, name) != default)
    }
    method, has_cohort = method_of(given), _has_external_cohort(inputs)
    for name in method.unused:
        if name in groups:
            yield f'{name} has no effect on the method "{given.method}".'
    if not has_cohort:
        for name in groups:
            if groups[name] is Group.EXTERNAL:
                yield f"{flag(name)} has no effect without an external cohort. Add {flag('external')}, or leave it out."
    has_knowledge = Group.KNOWLEDGE in groups.values()
    if given.degree and not (has_cohort or inputs.prior_matrix is not None or (has_knowledge and not method.regresses)):
        yield f"{flag('degree')} has no effect without an external cohort. Add {flag('external')}, or leave it out."
    if given.least_r and "max_offset" in groups:
        yield f"{flag('max_offset')} has no effect with {flag('least_r')}, whose test takes no offset. Leave it out."
    of_prior = [name for name in groups if name == "external" or groups[name] in _GROUPS_OF_THE_PRIOR]
    names = [flag(name) for name in of_prior if name not in ("max_offset", "seed")]
    if names and given.least_r and given.adjust in PLAIN_ADJUSTMENTS:
        yield (
            f"With {flag('least_r')} the prior shifts no p-value, so nothing is gained from {first_few(names, 10)}. To "
            f"weight the pairs by their prior, add {flag('adjust', 'weighted_bh')}."
        )
