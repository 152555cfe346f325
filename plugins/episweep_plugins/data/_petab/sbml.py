"""An SBML model under one condition, as equations and definitions with names of their own."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import libsbml

from episweep import ConfigError
from episweep_plugins.data._petab.formulas import TIME, unsupported, written


class Sbml:
    def __init__(self, path: Path) -> None:
        self._document = document = libsbml.readSBMLFromString(path.read_text(encoding="utf-8-sig"))
        self.model = model = document.getModel()
        if model is None:
            raise ConfigError(f"'{path}' holds no SBML model. Check sbml_files in the PEtab file.")
        self._refuse_what_is_unsupported()
        for conversion in ("expandFunctionDefinitions", "promoteLocalParameters"):
            properties = libsbml.ConversionProperties()
            properties.addOption(conversion, True)
            document.convert(properties)
        self.model = model = document.getModel()
        rules = list(model.getListOfRules())
        self.assigned = {rule.getVariable(): rule.getMath() for rule in rules if rule.isAssignment()}
        self.rates = {rule.getVariable(): rule.getMath() for rule in rules if rule.isRate()}
        self.initially = {each.getSymbol(): each.getMath() for each in model.getListOfInitialAssignments()}
        species = [each.getId() for each in model.getListOfSpecies() if each.getId() not in self.assigned]
        self.states = list(dict.fromkeys([*species, *self.rates]))
        if any(each.getId() in {*self.assigned, *self.rates} for each in model.getListOfCompartments()):
            raise unsupported("a compartment whose size changes")

    def has(self, name: str) -> bool:
        return self.model.getElementBySId(name) is not None and name != self.model.getId()

    def _refuse_what_is_unsupported(self) -> None:
        model, document = self.model, self._document
        reactions = list(model.getListOfReactions())
        references = [each for r in reactions for each in (*r.getListOfReactants(), *r.getListOfProducts())]
        ruled = {rule.getVariable() for rule in model.getListOfRules()}
        ruled |= {each.getSymbol() for each in model.getListOfInitialAssignments()}
        packages = [document.getPlugin(k).getPackageName() for k in range(document.getNumPlugins())]
        found = {
            "events": model.getNumEvents(),
            "algebraic rules": any(rule.isAlgebraic() for rule in model.getListOfRules()),
            "fast reactions": any(reaction.isSetFast() and reaction.getFast() for reaction in reactions),
            "a reaction without a kinetic law": not all(reaction.isSetKineticLaw() for reaction in reactions),
            "a stoichiometry that is a formula": any(
                each.isSetStoichiometryMath() or (each.isSetId() and each.getId() in ruled)
                for each in references
            ),
            "conversion factors": any(
                each.isSetConversionFactor() for each in (model, *model.getListOfSpecies())
            ),
            "submodels": "comp" in packages and model.getPlugin("comp").getNumSubmodels(),
        }
        for what, is_used in found.items():
            if is_used:
                raise unsupported(what)


class Instance:
    """`given` holds the condition's values, as text. `outer` gives the name of a parameter of the table.

    Whatever it needs is added to `definitions`, under names that end in `suffix`.
    """

    def __init__(
        self,
        sbml: Sbml,
        given: Mapping[str, str],
        outer: Callable[[str], str | None],
        suffix: str,
        definitions: dict[str, str],
    ) -> None:
        self._sbml, self.given, self._outer, self._suffix, self._definitions = (
            sbml,
            given,
            outer,
            suffix,
            definitions,
        )

    def now(self, name: str) -> str:
        sbml = self._sbml
        if name == TIME:
            return "t"
        if name in sbml.states:
            return f"{name}_{self._suffix}"
        if name in sbml.assigned:
            return self._defined(f"{name}_{self._suffix}", lambda: written(sbml.assigned[name], self.now))
        if reaction := sbml.model.getReaction(name):
            return self._defined(
                f"{name}_{self._suffix}", lambda: written(reaction.getKineticLaw().getMath(), self.now)
            )
        return self.at_first(name)

    def at_first(self, name: str) -> str:
        sbml = self._sbml
        if name == TIME:
            return "(0)"
        if name in self.given:
            return self.given[name]
        if name not in sbml.states and (parameter := self._outer(name)):
            return parameter
        if formula := sbml.assigned.get(name) or sbml.initially.get(name):
            return self._defined(f"{name}_{self._suffix}_first", lambda: written(formula, self.at_first))
        if species := sbml.model.getSpecies(name):
            size, is_amount = self.at_first(species.getCompartment()), species.getHasOnlySubstanceUnits()
            if species.isSetInitialAmount():
                return f"({species.getInitialAmount()!r}{'' if is_amount else f' / {size}'})"
            if species.isSetInitialConcentration():
                return f"({species.getInitialConcentration()!r}{f' * {size}' if is_amount else ''})"
        elif (parameter := sbml.model.getParameter(name)) and parameter.isSetValue():
            return f"({parameter.getValue()!r})"
        elif compartment := sbml.model.getCompartment(name):
            return f"({compartment.getSize() if compartment.isSetSize() else 1.0!r})"
        raise ConfigError(f"The PEtab problem gives no value for {name}. Add it to the parameter table.")

    def slope(self, state: str) -> str:
        sbml = self._sbml
        if state in sbml.rates:
            return written(sbml.rates[state], self.now)
        species, terms = sbml.model.getSpecies(state), []
        for reaction in [] if species.getBoundaryCondition() else sbml.model.getListOfReactions():
            for sign, references in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
                amounts = [_stoichiometry(each) for each in references if each.getSpecies() == state]
                terms += [f"({sign * amount!r}) * {self.now(reaction.getId())}" for amount in amounts]
        size = "1" if species.getHasOnlySubstanceUnits() else self.at_first(species.getCompartment())
        return f"({' + '.join(terms) or 0}) / {size}"

    def _defined(self, name: str, formula: Callable[[], str]) -> str:
        if name not in self._definitions:
            self._definitions[name] = name  # A circle then stays one, and the model refuses it.
            self._definitions[name] = formula()
        return name


def _stoichiometry(reference: Any) -> float:
    return float(reference.getStoichiometry()) if reference.isSetStoichiometry() else 1.0
