"""C code for a PEtab model, generated from its SBML file and its tables.

It covers what the six models use: reactions, assignment rules and initial assignments.
"""

import re
from pathlib import Path

import numpy as np
import sympy

from benchmarks.problems.simulators.compiled import SOURCES, c_array

Table = dict[str, np.ndarray]
Formulas = dict[sympy.Symbol, sympy.Expr]

_FUNCTIONS = {
    "exp": sympy.exp,
    "piecewise": lambda value, test, other: sympy.Piecewise((value, test), (other, True)),
}
TIME = sympy.Symbol("time")


def parse(text: str) -> sympy.Expr:
    """A formula of SBML or PEtab."""
    # Without this, SymPy would read a name such as `gamma` or `S` as one of its own.
    names = {name: sympy.Symbol(name) for name in re.findall(r"\b[A-Za-z_]\w*", text)}
    return sympy.sympify(text, locals=names | _FUNCTIONS)


def _read(path: Path) -> tuple[Formulas, Formulas, Formulas, Formulas]:
    """The constants' values, the rules, and each state's initial value and slope."""
    import libsbml

    document = libsbml.readSBML(str(path))
    model = document.getModel()
    if model.getNumEvents() or not all(rule.isAssignment() for rule in model.getListOfRules()):
        raise ValueError(f"{path.name} has events or rate rules, for which no code is generated.")

    def formula(element: libsbml.SBase) -> sympy.Expr:
        return parse(libsbml.formulaToL3String(element.getMath()))

    symbol, number = sympy.Symbol, sympy.Float
    values = {symbol(p.id): number(p.getValue()) for p in model.getListOfParameters()}
    values |= {symbol(c.id): number(c.getSize()) for c in model.getListOfCompartments()}
    rules = {symbol(rule.getVariable()): formula(rule) for rule in model.getListOfRules()}
    for _ in rules:
        rules = {name: rule.xreplace(rules) for name, rule in rules.items()}
    starts, volumes = {}, {}
    for species in model.getListOfSpecies():
        amounts = species.getHasOnlySubstanceUnits()
        start = species.getInitialAmount() if amounts else species.getInitialConcentration()
        starts[symbol(species.id)] = number(start)
        volumes[species.id] = 1 if amounts else symbol(species.getCompartment())
    starts |= {symbol(a.getSymbol()): formula(a) for a in model.getListOfInitialAssignments()}
    slopes = dict.fromkeys(starts, sympy.Integer(0))
    for reaction in model.getListOfReactions():
        rate = formula(reaction.getKineticLaw()).xreplace(rules)
        for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for part in side:
                count = sign * sympy.nsimplify(part.getStoichiometry())
                slopes[symbol(part.getSpecies())] += count * rate / volumes[part.getSpecies()]
    zero, one = sympy.Integer(0), sympy.Integer(1)
    return values, rules, starts | {TIME: zero}, slopes | {TIME: one}


def _assignments(targets: dict[str, sympy.Expr], names: Formulas) -> str:
    shared, reduced = sympy.cse([value.xreplace(names) for value in targets.values()])
    lines = [(f"double {name}", value) for name, value in shared]
    lines += zip(targets, reduced, strict=True)
    return "".join(f"    {target} = {sympy.ccode(value)};\n" for target, value in lines)


def observed_formulas(data: Table, observables: Table) -> list[str]:
    """Each measurement's formula, with its own parameters in place of the placeholders."""
    formulas = dict(zip(observables["observableId"], observables["observableFormula"], strict=True))
    found = []
    for name, overrides in zip(data["observableId"], data["observableParameters"], strict=True):
        text = str(formulas[name])
        for place, value in enumerate(overrides.split(";"), start=1):
            text = text.replace(f"observableParameter{place}_{name}", value)
        found.append(text)
    return found


def model_source(
    path: Path, simulated: list[str], data: Table, conditions: Table, observables: Table
) -> str:
    """The source of `simulate`, from the log10 of `simulated` to an output for each measurement."""
    values, rules, starts, slopes = _read(path)
    inputs = {
        sympy.Symbol(name): sympy.Symbol(f"pow(10, x[{j}])") for j, name in enumerate(simulated)
    }
    constants = [name for name in values | inputs if name not in rules]
    names = {name: sympy.Symbol(f"c[{j}]") for j, name in enumerate(constants)}
    names |= {name: sympy.Symbol(f"y[{j}]") for j, name in enumerate(slopes)}
    jacobian = sympy.Matrix(list(slopes.values())).jacobian(list(slopes))
    at_rest = [slope.xreplace(dict.fromkeys(slopes, 0)) for slope in list(slopes.values())[:-1]]
    linear = not jacobian.free_symbols & set(slopes) and all(slope == 0 for slope in at_rest)

    used, condition = np.unique(data["simulationConditionId"], return_inverse=True)
    start = _assignments({str(names[c]): (values | inputs)[c] for c in constants}, {})
    for i, name in enumerate(used):
        row = conditions["conditionId"].tolist().index(name)
        given = {
            str(names[sympy.Symbol(column)]): parse(str(cells[row]))
            for column, cells in conditions.items()
            if column not in ("conditionId", "conditionName")
        }
        start += f"    if (condition == {i}) {{\n{_assignments(given, names)}    }}\n"
    start += _assignments({str(names[y]): value for y, value in starts.items()}, names)
    slope = _assignments({f"f[{i}]": value for i, value in enumerate(slopes.values())}, names)
    entries = {f"J[{i}][{j}]": value for (i, j), value in jacobian.todok().items()}
    texts, formula = np.unique(observed_formulas(data, observables), return_inverse=True)
    observe = "".join(
        f"    if (formula == {i}) "
        f"return {sympy.ccode(parse(str(text)).xreplace(rules).xreplace(names))};\n"
        for i, text in enumerate(texts)
    )
    times = data["time"].astype(float)
    order = np.lexsort((times, condition))
    return (
        f"#define N {len(slopes)}\n#define CONSTANTS {len(constants)}\n"
        f"#define CONDITIONS {len(used)}\n#define LINEAR {int(linear)}\n"
        + c_array("FIRST", np.searchsorted(condition[order], np.arange(len(used) + 1)))
        + c_array("TIME", times[order])
        + c_array("FORMULA", formula[order])
        + c_array("COLUMN", order)
        + f"static void start(const double *x, int condition, double *c, double *y) {{\n{start}}}\n"
        f"static void slope(const double *c, const double *y, double *f) {{\n{slope}}}\n"
        "static void jacobian(const double *c, const double *y, double J[N][N]) {\n"
        f"{_assignments(entries, names)}}}\n"
        "static double observe(int formula, const double *c, const double *y) {\n"
        f"{observe}    return NAN;\n}}\n" + (SOURCES / "ode.c").read_text()
    )
