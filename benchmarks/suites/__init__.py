"""The suites. Each module has measurements, which return figures, and tables, which ask a run for them."""

from benchmarks.suites import (
    accuracy,
    calls,
    control,
    large_deflection,
    loops,
    peers,
    preconditioner,
    reading,
    robustness,
    side_by_side,
    solids,
    solves,
    vibration,
)

SUITES = {
    "headline": [solves.against_one_linear_solve],
    "scaling": [solves.seconds_by_phase],
    "ranks": [solves.speed_up_on_ranks],
    "contact": [solves.hard_contact_sets],
    "meshes": [solves.cost_by_mesh],
    "elements": [solves.counts_by_element],
    "startup": [side_by_side.first_and_later_runs],
    "additive": [solves.parks_method],
    "peers": [peers.petsc_methods],
    "whole_call": [
        calls.readme_speed,
        calls.call_by_phase,
        calls.two_ranks,
        calls.quartics,
        calls.load_steps,
        side_by_side.first_and_later_runs,
    ],
    "robustness": [
        robustness.what_slows_it,
        robustness.adapted_meshes,
        robustness.random_plates,
        calls.large_contact_sets,
    ],
    "accuracy": [
        accuracy.error_against_time,
        accuracy.readme_accuracy,
        accuracy.cost_of_adapting,
        accuracy.estimate_and_true_error,
    ],
    "plates": [calls.carried_by_contact],
    "control": [
        control.control_costs,
        control.control_growth,
        control.against_clarabel,
        control.general_qp_solvers,
    ],
    "solids": [solids.solid_against_cholesky, solids.solid_growth],
    "vibration": [vibration.six_modes],
    "large_deflection": [large_deflection.plate_on_a_floor],
    "preconditioner": [preconditioner.against_gamg],
    "loops": [loops.damage_against_snes],
    "reading": [reading.mesh_formats],
    "side_by_side": [
        side_by_side.calls_side_by_side,
        side_by_side.cycles_side_by_side,
        side_by_side.adapt_side_by_side,
    ],
}
TABLES = {table.__name__: table for tables in SUITES.values() for table in tables}
