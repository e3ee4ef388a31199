"""A plugin whose prior's ends float32 cannot hold."""


class Posterior:
    prior_bounds = ((2459000.1, 2459000.9),)

    def sample(self, x, n, rng):
        return rng.normal(2459000.5 + x, 0.3, size=(n, 1))
