"""Read the conjugate priors of a model's parameters into the grid sampler's `Priors`."""

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import DirichletRV, ExponentialRV, GammaRV, InvGammaRV, NormalRV

from pymc_ssde.distributions.inverse_wishart import InverseWishartRV
from pymc_ssde.distributions.matrix_normal import MatrixNormalRV
from pymc_ssde.grid.cells import Cells, agree, refuse
from pymc_ssde.kernels.grid.arrays import Priors, Regression
from pymc_ssde.reading.processes import Process

_GAMMA = "a Gamma or Exponential", (GammaRV, ExponentialRV)
_DIRICHLET = "a Dirichlet", (DirichletRV,)
_NORMAL = "a Normal", (NormalRV, MatrixNormalRV)
_WISHART = "an InverseWishart (for a scalar state, InverseGamma)", (InverseWishartRV, InvGammaRV)
# Any other transform, such as `ordered`, would cut the prior's support.
_TRANSFORMS = {
    GammaRV: "log",
    ExponentialRV: "log",
    InvGammaRV: "log",
    DirichletRV: "simplex",
    InverseWishartRV: "cholesky",
    MatrixNormalRV: "standard",
}


def _natural_form(rv: TensorVariable, cells: Cells) -> tuple:
    """Return the parameters of a prior in the form of `Priors.totals` and `Priors.weights`."""
    op = rv.owner.op
    if isinstance(op, MatrixNormalRV):
        return 0.0, 0.0
    first, *others = (cells.fixed(rv, tensor) for tensor in rv.owner.inputs[2:])
    if isinstance(op, DirichletRV):
        return first, 0.0
    if isinstance(op, ExponentialRV):
        return 1.0, 1 / first
    second = others[0]
    if isinstance(op, GammaRV):
        return first, 1 / second
    if isinstance(op, NormalRV):
        return first / second**2, 1 / second**2
    return (
        (2 * second, 2 * first) if isinstance(op, InvGammaRV) else (second, first[..., None, None])
    )


class PriorReader:
    """Assigns each free variable to the one parameter for which its prior is conjugate."""

    def __init__(self, model: pm.Model, cells: Cells, n: int) -> None:
        self._model, self._cells, self._n = model, cells, n
        self.totals, self.weights = np.zeros((2, cells.n_free))
        self.roles: dict[TensorVariable, str] = {}

    def _claim(self, role: str, located: np.ndarray, family: tuple) -> np.ndarray:
        """Read the priors of the variables behind some cells, and return all their cells."""
        claimed = [np.zeros(0, np.int64)]
        for rv in self._cells.owners(located):
            kind = next((kind for kind in family[1] if isinstance(rv.owner.op, kind)), None)
            if kind is None or (kind is InvGammaRV and self._n > 1):
                refuse(rv.name, f"{role} must be constant or have {family[0]} prior")
            if self.roles.setdefault(rv, role) != role:
                refuse(rv.name, f"it is used for both {self.roles[rv]} and {role}")
            transform = self._model.rvs_to_transforms[rv]
            if transform is not None and transform.name != _TRANSFORMS.get(kind):
                refuse(rv.name, f"its transform {transform.name!r} may restrict its prior")
            span = self._cells.spans[rv]
            self.totals[span], self.weights[span] = _natural_form(rv, self._cells)
            claimed.append(span.ravel())
        return np.concatenate(claimed)

    def _blocks(self, role: str, located: np.ndarray, family: tuple) -> tuple:
        """Read the priors of vectors or matrices, each of which has a row of cells in `located`.

        Return the first cell of every one, and the first cells of those that are free.
        """
        width, claimed = located.shape[1], self._claim(role, located, family)
        starts, free = located[:, 0].copy(), claimed[::width].copy()
        whole = (np.diff(located) == 1).all(1)
        whole &= np.isin(starts, free) | (starts >= self._cells.n_free)
        for rv in self._cells.owners(located):
            span, core = self._cells.spans[rv], rv.owner.op.ndim_supp
            if not whole.all() or np.prod(span.shape[span.ndim - core :]) != width:
                refuse(rv.name, f"{role} must take it whole and in order")
        return starts, free

    def _regression(
        self, role: str, located: np.ndarray, cov_role: str, cov: TensorVariable
    ) -> tuple[Regression, np.ndarray]:
        """Return a regression, and the first cells of its free covariances.

        `located` holds the cells of the coefficients, in the shape (B, n, m).
        """
        n_blocks, n, m = located.shape
        covs = self._cells.trials(cov_role, cov).reshape(-1, n_blocks, n, n)
        cov_cells = self._cells.locate(cov_role, cov, covs).reshape(n_blocks, -1)
        starts, wisharts = self._blocks(cov_role, cov_cells, _WISHART)
        mean, root = np.zeros(located.shape), np.zeros((n_blocks, m, m))
        for rv in self._cells.owners(located):
            if isinstance(rv.owner.op, MatrixNormalRV):
                centre, rowcov, factor = rv.owner.inputs[2:]
                span, rowcovs = self._cells.spans[rv], self._cells.trials(rv.name, rowcov)
                fits = span.shape[-2:] == (n, m) and (located == span).all()
                if not (fits and agree(rowcovs.reshape(len(covs), -1, n, n), covs).all()):
                    refuse(rv.name, f"{role} and {cov_role} must be as its prior has them")
                own = slice(span.size // (n * m))
                mean[own], root[own] = self._cells.fixed(rv, centre), self._cells.fixed(rv, factor)
        return Regression(
            located, starts, mean, root, self._claim(role, located, _NORMAL)
        ), wisharts

    def read(self, process: Process, obs_cov: np.ndarray, langevin: bool) -> Priors:
        """Return the priors of all parameters, given the cells of the noise as `obs_cov`.

        Each `prior_precision` of the result is still a square root, which the caller must square.
        """
        cells, n, sde = self._cells, self._n, process.diffusions[0].parameters
        rate_tensor, probs_tensor = process.law
        rates = cells.locate("rates", rate_tensor)[0]
        gammas = self._claim("rates", rates, _GAMMA)
        probs = cells.locate("init_probs", probs_tensor)
        init_probs, dirichlets = self._blocks("init_probs", probs, _DIRICHLET)
        A, b = cells.locate("A", sde.A)[0], cells.locate("b", sde.b)[0]
        drift, free_D = self._regression("the drift", np.dstack([A, b]), "D", sde.D)
        init_mean = cells.locate("init_mean", sde.init_mean[:, 0])[..., None]
        initial, free_init = self._regression(
            "init_mean", init_mean, "init_cov", sde.init_cov[:, 0]
        )
        start, free_noise = self._blocks("the noise variance", obs_cov.reshape(1, -1), _WISHART)
        nothing = np.zeros((1, n, 0))
        noise = Regression(
            nothing.astype(np.int64), start, nothing, np.zeros((1, 0, 0)), np.zeros(0, np.int64)
        )
        wisharts, padding = np.concatenate([free_D, free_init, free_noise]), len(cells.constants)
        return Priors(
            np.pad(self.totals, (0, padding)),
            np.pad(self.weights, (0, padding)),
            init_probs,
            rates,
            drift,
            initial,
            noise,
            dirichlets,
            gammas,
            wisharts,
            np.isin(wisharts, free_D) & langevin,
        )
