"""A Newton step that the local problems undo is shortened, since repeating it would gain nothing."""

import pytest

import dolfinx_vi4 as vi4
from cases import largest, square
from dolfinx_vi4.parallel.collective import anywhere
from dolfinx_vi4.solvers.multilevel.iteration import NewtonIteration


@pytest.mark.parallel
def test_a_slight_decrease_with_the_same_active_set_is_not_accepted(monkeypatch):
    """At a ledge this happens on meshes of some 30,000 unknowns. Here every infeasible step is undone."""
    improve, relaxed, starts = NewtonIteration.improve, NewtonIteration._relaxed, []

    def remembering(self, start):
        starts[:] = [start.x]
        return improve(self, start)

    def undoing(self, x, negligible):
        system = self._system
        if starts and anywhere(system.comm, system.clip(x) != x):
            start = starts.pop()
            return self.point(system.clip(start + 1e-6 * (x - start)))
        return relaxed(self, x, negligible)

    plate = vi4.PlateProblem(square(8), -1e3, lower=-0.5)
    exact = plate.solve(vi4.ActiveSet()).x.array.copy()
    monkeypatch.setattr(NewtonIteration, "improve", remembering)
    monkeypatch.setattr(NewtonIteration, "_relaxed", undoing)
    u = plate.solve(vi4.MultilevelSchwarz(max_it=20), initial=0)
    assert largest(u.x.array - exact) < 1e-6
