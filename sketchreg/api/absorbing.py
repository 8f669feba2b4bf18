"""The fixed effects that a request names, and the way to take them out."""

from sketchreg.core.notices import Notices
from sketchreg.core.passes import Passes
from sketchreg.core.roles import roles_among
from sketchreg.core.terms import Effect
from sketchreg.core.view import View
from sketchreg.design.selection import Selection
from sketchreg.solvers.effects.means import absorb_one
from sketchreg.solvers.parts.meats import LEVERAGE_POWERS
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.smooth.row_model import RowModel


def effects_of(selection: Selection) -> list[Effect]:
    clusters = [set(selection.keys[role]) for role in roles_among(selection.keys, "cluster")]
    return [
        Effect(name, role, any(way <= set(selection.keys[role]) for way in clusters))
        for name, role in zip(selection.key_names("absorb"), roles_among(selection.keys, "absorb"))
    ]


def needs_tables(selection: Selection, settings: Settings, wants_estimates: bool) -> bool:
    """Whether there are effects, and subtracting one effect's means will not do."""
    n_effects = len(roles_among(selection.keys, "absorb"))
    is_plain = not (wants_estimates or settings.singletons == "drop" or selection.has_instruments)
    return n_effects > int(is_plain)


def absorb(
    data: Passes,
    selection: Selection,
    settings: Settings,
    wants_estimates: bool,
    wants_products: bool,
) -> Passes:
    """The rows less the effects, after one pass. If there are none, or they are left to the
    solver, the rows themselves."""
    if settings.absorbed or not (effects := effects_of(selection)):
        return data
    has_weights = bool(selection.weights) and not settings.has_frequencies
    if not needs_tables(selection, settings, wants_estimates):
        return absorb_one(data, effects[0], has_weights, wants_products)
    from sketchreg.solvers.effects.planning import EffectOptions  # These need scipy.
    from sketchreg.solvers.effects.several import absorb_several

    options = EffectOptions(
        effects=effects,
        seed=settings.seed,
        has_weights=has_weights,
        has_frequencies=settings.has_frequencies,
        drops_singletons=settings.singletons == "drop",
        wants_estimates=wants_estimates,
        wants_draft=bool(settings.errors_ride),
        wants_leverage=bool(LEVERAGE_POWERS.get(settings.se or "")),
    )
    view = absorb_several(data, options)
    if view.n_projections:
        data.notices.warn(
            "estimated-leverage",
            f"{settings.se} takes the effects' leverages from {view.n_projections} random "
            "projections, so it is approximate. hc1 is exact.",
        )
    return view


def with_estimates(data: Passes, model: RowModel, settings: Settings) -> Passes:
    """One pass. A family's effects are those of its own predictor, which they fit exactly."""
    from sketchreg.solvers.effects.planning import EffectOptions
    from sketchreg.solvers.effects.several import absorb_several

    view = View(data, model.explained)
    view.notices = Notices(notes=False, is_logged=False)  # The levels are known by now.
    options = EffectOptions(settings.absorbed, True, settings.seed, wants_estimates=True)
    found = absorb_several(view, options)
    data.notices.repeat(view.notices.warnings)
    return found
