"""Many nearby solves in a row: implicit time steps, and predictive control."""

from .models.loops import Cooling, Pendulum

STEPS = 20


def successes(run):
    results = run(STEPS)
    assert all(result.success for result in results)
    return results


class TimeLoop:
    params = (["root", "mcp"], [225, 10**4])
    param_names = "function", "n"

    def setup(self, function, n):
        self.run = Cooling(function, n).with_sparsebox()
        self.time_steps(function, n)

    def time_steps(self, function, n):
        successes(self.run)


class ControlLoop:
    params = ([30, 300],)
    param_names = ("n",)

    def setup(self, n):
        self.run = Pendulum(n).with_sparsebox()

    def track_iterations(self, n):
        return sum(result.nit for result in successes(self.run))

    def time_steps(self, n):
        successes(self.run)
