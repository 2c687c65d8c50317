"""The linearised propagator of a recorded model."""
from __future__ import annotations

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import Tape, no_annotations
from pyadjoint.reduced_functional import AbstractReducedFunctional

from .engines.choice import engine_of_functional, engines_between
from .engines.engine import Engine
from .engines.function import engine_of_model
from .engines.power import PowerEngine, warn_if_unsteady
from .errors import GSTError, require_count
from .recording.calls import ModelFunction
from .recording.hold import Held
from .support.parallel import Array, first_index
from .support.shell import Action, shell_matrix
from .support.spaces import Cofunctions, Functions
from .tape.snapshots import EndLike

MOST_DENSE_UNKNOWNS = 5000


class Propagator:
    """The derivative L of a model's output with respect to its input.

    Parameters
    ----------
    rf : pyadjoint.ReducedFunctional
        A functional whose value is a Function, and whose controls are Functions. After it is evaluated at another
        control, the propagator is the derivative there.
    engine : {"linearised", "tape"}
        ``"linearised"`` factorises each step once and reuses it. ``"tape"`` calls ``rf.tlm`` and ``rf.derivative``,
        and serves any ``AbstractReducedFunctional``.
    memory : int, optional
        Bytes per rank for stored steps; the other steps are rebuilt in each sweep. By default, 60 % of this rank's
        share of the memory that is available.
    check : bool or float
        Whether to check the recording, and refuse one that is not the model that ran. A number is the relative misfit
        that you accept.
    progress : bool, optional
        Whether long phases report progress. By default they do on a terminal, or under ``-gst_progress``.

    Notes
    -----
    ``L**n`` is the propagator applied n times, on the same stored steps. ``print(L)`` shows what is stored.
    """

    @no_annotations
    def __init__(self, rf: AbstractReducedFunctional, *, engine: str = "linearised", memory: float | None = None,
                 check: bool | float = True, progress: bool | None = None):
        self._engine = engine_of_functional(rf, engine, memory, check, progress)
        self._engine.prepare()

    @classmethod
    @no_annotations
    def between(cls, ic: EndLike, final: EndLike, *, tape: Tape | None = None, engine: str = "linearised",
                memory: float | None = None, check: bool | float = True, progress: bool | None = None) -> Propagator:
        """The propagator between two values on the tape.

        Parameters
        ----------
        ic, final : Function, str, Control, snapshot, or a list of these
            A bare Function or name as `ic` is the value that the model first uses as data. As `final` it is the last.
        tape : pyadjoint.Tape, optional
            By default the working tape.
        engine, memory, check, progress
            As for the constructor.
        """
        made, = engines_between(ic, [final], tape=tape, engine=engine, memory=memory, check=check, progress=progress)
        made.prepare()
        return propagator_on(made, cls)

    @classmethod
    @no_annotations
    def of(cls, model: ModelFunction, ic: Functions, *, hold: Held = None, engine: str = "linearised",
           memory: float | None = None, check: bool | float = True, progress: bool | None = None) -> Propagator:
        """The propagator of a model that is given as a function.

        The model is called on a copy of `ic` under `record`, on a tape of its own. With `check` it is called once more
        from a perturbed input, and the change is compared with the derivative, field by field.

        Parameters
        ----------
        model : callable
            Takes the input and returns the output, each a Function or a list of them. It builds or resets all that it
            changes, so that it can be called again.
        ic : Function or list of Functions
            The input. It keeps its values.
        hold : Constant, Function, name, "numbers", or a list of these
            What keeps its recorded values in every run, as an adaptive time step should. ``"numbers"`` stands for every
            plain number that the model assigns.
        engine, memory, check, progress
            As for the constructor.
        """
        made = engine_of_model(model, ic, hold=hold, engine=engine, memory=memory, check=check, progress=progress)
        made.prepare()
        return propagator_on(made, cls)

    @no_annotations
    def tlm(self, perturbation: Functions) -> Functions:
        """The response to a perturbation: a Function from a Function, with lists where the ends are lists."""
        engine = self._engine
        values = engine.source.values(perturbation, "The perturbation")
        engine.prepare()
        return engine.target.functions(engine.tangent(values[None])[0])

    @no_annotations
    def adjoint(self, weights: Cofunctions) -> Cofunctions:
        """The transpose of `tlm`: a Cofunction on the input from a Cofunction on the output."""
        engine = self._engine
        values = engine.target.values(weights, "The argument of adjoint", dual=True)
        engine.prepare()
        return engine.source.functions(engine.adjoint(values[None])[0], dual=True)

    @cached_property
    def mat(self) -> PETSc.Mat:
        """A PETSc shell matrix with ``mult`` and ``multTranspose``. Each rank holds its part of a list in order."""
        engine = self._engine

        def prepared(action: Action) -> Action:
            @no_annotations
            def sweep(block: Array) -> Array:
                engine.prepare()
                return action(block)
            return sweep

        return shell_matrix(engine.source, engine.target, prepared(engine.tangent), prepared(engine.adjoint))

    @no_annotations
    def to_dense(self) -> Array:
        """The matrix of `mat` as a numpy array, on every rank. Refused above 5000 unknowns on either side."""
        engine = self._engine
        source, comm = engine.source, engine.source.comm
        if max(source.dimension, engine.target.dimension) > MOST_DENSE_UNKNOWNS:
            raise GSTError(f"to_dense is for at most {MOST_DENSE_UNKNOWNS} unknowns on each side, but this propagator "
                           f"maps {source} to {engine.target}. Use a coarser mesh, or L.mat.")
        engine.prepare()
        identity = np.eye(source.dimension, source.size, -first_index(comm, source.size))
        columns = [engine.tangent(identity[start:start + 64]) for start in range(0, source.dimension, 64)]
        return np.concatenate(comm.allgather(np.concatenate(columns).T))

    @no_annotations
    def __pow__(self, count: int) -> Propagator:
        power = PowerEngine(self._engine, require_count("The exponent of a propagator", count, least=0))
        if count > 1:
            power.prepare()
            warn_if_unsteady(self._engine)
        return propagator_on(power)

    def __str__(self) -> str:
        engine = self._engine
        return "\n  ".join([f"Propagator from {engine.source} to {engine.target}", *engine.describe(),
                            *engine.notes()])

    __repr__ = __str__


def propagator_on(engine: Engine, kind: type[Propagator] = Propagator) -> Propagator:
    propagator = kind.__new__(kind)
    propagator._engine = engine
    return propagator


def engine_of(propagator: object, caller: str) -> Engine:
    if not isinstance(propagator, Propagator):
        raise GSTError(f"{caller} needs a Propagator, not a {type(propagator).__name__}. Make one with "
                       "Propagator.of(model, ic), Propagator.between(ic, final) or Propagator(rf).")
    return propagator._engine
