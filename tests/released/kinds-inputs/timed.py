"""An exact posterior whose x is a Julian date."""


class Posterior:
    def sample(self, x, n, rng):
        return rng.normal(x - 2459000.0, 0.01, size=(n, 1))
