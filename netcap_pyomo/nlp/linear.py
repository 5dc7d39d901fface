"""Solve linear programs with HiGHS, or with any other LP solver that Pyomo knows by name."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import highspy
import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.common.log import LoggingIntercept
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat

from netcap_pyomo.arrays import Floats, Ints, totals
from netcap_pyomo.errors import SolverError, SolverSetupError
from netcap_pyomo.nlp.problem import Options

_STATUS = highspy.HighsBasisStatus


class Matrices(NamedTuple):
    """The LP min costᵀx subject to row_lower ≤ matrix · x ≤ row_upper and lower ≤ x ≤ upper."""

    cost: Floats
    lower: Floats
    upper: Floats
    matrix: sp.csc_array
    row_lower: Floats
    row_upper: Floats


def compiled(model: Any, first: Sequence[Any] = ()) -> tuple[Matrices, list[Any], list[Any]]:
    """Compile a linear Pyomo model into matrix form.

    Returns the matrices, the variable of each column, and the constraint of each row. The variables
    in `first` take the first columns, even if no row contains them.
    """
    form = LinearStandardFormCompiler().write(model, format=StandardFormFormat.MIXED_STANDARD_FORM)
    variables = {id(x): x for x in (*first, *form.columns)}
    position = {key: k for k, key in enumerate(variables)}
    column = np.array([position[id(x)] for x in form.columns], dtype=np.int32)
    entries = form.A.tocoo()
    side = np.array([row.bound_type for row in form.rows])  # 1 for ≤, −1 for ≥, and 0 for =
    bounds = np.array([x.bounds for x in variables.values()], dtype=float).reshape(-1, 2)
    shape = len(side), len(bounds)
    matrices = Matrices(
        cost=totals(column, form.c.toarray().sum(0), len(variables)),
        lower=np.fmax(bounds[:, 0], -np.inf),
        upper=np.fmin(bounds[:, 1], np.inf),
        matrix=sp.csc_array((entries.data, (entries.row, column[entries.col])), shape),
        row_lower=np.where(side > 0, -np.inf, form.rhs),
        row_upper=np.where(side < 0, np.inf, form.rhs),
    )
    return matrices, list(variables.values()), [row.constraint for row in form.rows]


def with_block(model: Any, variables: Any, rows: Any, block: Floats) -> tuple[Matrices, Ints]:
    """Compile a linear Pyomo model, and add a dense `block` of coefficients to its matrix.

    The block has a row for each entry of the indexed constraint `rows`, and a column for each entry
    of the indexed variable `variables`, which take the LP's first columns. Pyomo itself is slow to
    take dense rows. Returns the matrices, and the position of each of those rows.
    """
    program, _, constraints = compiled(model, list(variables.values()))
    position = {id(row): k for k, row in enumerate(constraints)}
    places = np.array([position[id(row)] for row in rows.values()], dtype=np.int64)
    entries = sp.coo_array(block)
    placed = sp.csc_array((entries.data, (places[entries.row], entries.col)), program.matrix.shape)
    return program._replace(matrix=program.matrix + placed), places


@contextmanager
def _separate_scheduler(options: Options) -> Iterator[None]:
    """Give a HiGHS solve a thread scheduler for itself, if its options set `threads`.

    HiGHS keeps the scheduler of a thread's first solve, and refuses any other number of threads
    later. So the scheduler is reset before and after.
    """
    if options.get("threads"):
        highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        if options.get("threads"):
            highspy.Highs.resetGlobalScheduler(True)


def open_highs(program: Matrices, options: Options, basis: Any = None) -> Any:
    """Create a HiGHS instance with an LP, options and any starting basis loaded, but not run."""
    lp = highspy.HighsLp()
    matrix = program.matrix
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_ = program.cost
    lp.col_lower_, lp.col_upper_ = program.lower, program.upper
    lp.row_lower_, lp.row_upper_ = program.row_lower, program.row_upper
    entries = lp.a_matrix_
    entries.start_, entries.index_, entries.value_ = matrix.indptr, matrix.indices, matrix.data
    highs = highspy.Highs()
    for key, setting in {"output_flag": False, **options}.items():
        if highs.setOptionValue(key, setting) != highspy.HighsStatus.kOk:
            raise SolverSetupError(f"HiGHS refused {key} = {setting!r}. Correct [lp.options].")
    highs.passModel(lp)
    if basis is not None:
        highs.setBasis(basis)
    return highs


def run_highs(program: Matrices, options: Options, basis: Any = None) -> Any:
    """Solve an LP, and return the HiGHS instance at its optimum, or raise SolverError.

    After a failure it tries again without the starting basis, and then by the interior-point method
    unless the options name a method.
    """
    # The dual simplex method can stall, or give up, on very large prices.
    pivots = 1000 + 2 * sum(program.matrix.shape)
    simplex_limit = {} if "solver" in options else {"simplex_iteration_limit": pivots}
    highs = open_highs(program, {**simplex_limit, **options}, basis)
    with _separate_scheduler(options):
        highs.run()
    status = highs.getModelStatus()
    if status != highspy.HighsModelStatus.kOptimal:
        # A basis from another program can be singular in this one.
        if basis is not None and status != highspy.HighsModelStatus.kIterationLimit:
            return run_highs(program, options)
        if simplex_limit:
            return run_highs(program, {**options, "solver": "ipm"})
        raise _failure("highs", highs.modelStatusToString(status))
    return highs


def maximise(
    gain: Floats, lower: Floats, upper: Floats, rows: Floats, room: Floats
) -> tuple[Floats, Floats]:
    """Maximise gain · x subject to rows · x ≤ room and lower ≤ x ≤ upper, by HiGHS.

    Returns x, and the absolute value of each row's dual. Raises SolverError if there is no optimum.
    """
    program = Matrices(-gain, lower, upper, sp.csc_array(rows), np.full(len(room), -np.inf), room)
    solution = run_highs(program, {"presolve": "off"}).getSolution()
    return np.array(solution.col_value), np.abs(solution.row_dual)


class LinearSolver:
    """An LP solver for Pyomo models: HiGHS called directly, or another solver through Pyomo.

    HiGHS gets the matrix that Pyomo compiles, which is far quicker than passing it row by row.
    """

    def __init__(self, solver: str, options: Options) -> None:
        self.name = solver
        self._options = options
        self._solver: Any = None
        self._bases: dict[int, tuple[list[Any], dict[Hashable, Any]]] = {}
        """By the width of a block: the last statuses of its columns, and of its rows by name."""
        if solver == "highs":
            return
        with LoggingIntercept(module="pyomo"):
            self._solver = pyo.SolverFactory(solver)
            if not self._solver.available(exception_flag=False):
                raise SolverSetupError(
                    f"Pyomo finds no LP solver '{solver}'. Install it, or set "
                    'lp.solver = "highs" in the profile.'
                )

    def solve(self, model: Any) -> dict[Any, float]:
        """Solve a linear model, load its optimum, and return each constraint's absolute dual.

        Raises SolverError if no optimum is found.
        """
        return self._solve_by_pyomo(model) if self._solver else self._solve_by_highs(model)

    def solve_with_block(
        self, model: Any, variables: Any, rows: Any, block: Floats, names: Sequence[Hashable]
    ) -> tuple[Floats, Floats]:
        """Solve a linear Pyomo model by HiGHS, with a dense `block` of coefficients added to it.

        The block is indexed by the constraints `rows` and by `variables`. Returns the values of
        those variables and the absolute duals of those rows, and loads nothing into the model.
        `names` identify the rows from call to call, so that HiGHS can start from its last basis.
        """
        program, places = with_block(model, variables, rows, block)
        named = dict(zip(places.tolist(), names, strict=True))
        width = len(variables)
        basis = None
        if width in self._bases:
            columns, known = self._bases[width]
            basis = highspy.HighsBasis()
            height = len(program.row_lower)
            basis.col_status = columns + [_STATUS.kLower] * (len(program.cost) - width)
            basis.row_status = [known.get(named.get(r), _STATUS.kBasic) for r in range(height)]
            basis.alien = True  # HiGHS then completes it to a valid basis.
        highs = run_highs(program, {"presolve": "off", **self._options}, basis)
        basis = highs.getBasis()
        solution = highs.getSolution()
        known = {named[r]: status for r, status in enumerate(basis.row_status) if r in named}
        self._bases[width] = basis.col_status[:width], known
        return np.array(solution.col_value[:width]), np.abs(solution.row_dual)[places]

    def _solve_by_highs(self, model: Any) -> dict[Any, float]:
        """Solve a linear model by HiGHS, load its optimum, and return absolute duals by row."""
        program, columns, rows = compiled(model)
        solution = run_highs(program, self._options).getSolution()
        duals: dict[Any, float] = {}
        for variable, number in zip(columns, solution.col_value, strict=True):
            variable.set_value(number, skip_validation=True)
        for row, dual in zip(rows, solution.row_dual, strict=True):
            duals[row] = duals.get(row, 0.0) + abs(dual)
        return duals

    def _solve_by_pyomo(self, model: Any) -> dict[Any, float]:
        """Solve a linear model through Pyomo, load its optimum, and return absolute duals."""
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        try:
            with LoggingIntercept(module="pyomo"), _separate_scheduler(self._options):
                results = self._solver.solve(
                    model, options=dict(self._options), load_solutions=False
                )
                ending = str(results.solver.termination_condition)
                if ending == "optimal":
                    model.solutions.load_from(results)
                    return {row: abs(dual) for row, dual in model.dual.items()}
        except Exception as error:  # Pyomo's interfaces share no base class of errors
            ending = str(error)
        raise _failure(self.name, ending)


def _failure(name: str, ending: str) -> SolverError:
    """Make the error for an LP solver that ended without an optimum."""
    return SolverError(
        f"The LP solver '{name}' ended with: {ending.lower()}. Check [lp] in the profile."
    )
