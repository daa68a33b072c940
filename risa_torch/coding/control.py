"""The control arm that a user names, as the reference level of the treatment's column."""

from risa_torch.columns.column import MAX_DOSES, Columns
from risa_torch.columns.levels import as_categories, find_levels
from risa_torch.errors import InputError
from risa_torch.formulas.design import FormulaDesign
from risa_torch.reading.names import find_name
from risa_torch.table_spec import spelt


def learn_with_control(varying: FormulaDesign, table: Columns, control: str) -> Columns:
    """Learn the formula with ``control`` as its first column's first level, and return the table so coded."""
    varying.learn(table)
    name = next(iter(varying.columns), None)
    is_coded = name in varying.levels
    if name is None or not (is_coded or (name in varying.names and len(table[name].distinct) <= MAX_DOSES)):
        raise InputError(
            f"{spelt('control')} names an arm, but the varying formula does not begin with a column of arms. "
            "Put that column first, without arithmetic."
        )
    column = table[name]
    levels = list(varying.levels[name] if is_coded else find_levels(column))
    levels.insert(0, levels.pop(find_name(control, levels, "arm")))
    table = table.assign({column.name: as_categories(column, levels)})
    varying.learn(table)
    if varying.levels[name][0] != levels[0]:
        raise InputError(
            f"{spelt('control')} is {control!r}, but the varying formula makes {varying.levels[name][0]!r} "
            "the reference. Leave one of them out."
        )
    return table
