"""What a filter does at each time of its grid, so that it can meet any stream row by row.

A filter's state is a vector of registers: the compartments, the counters of inflows, any further states,
copies of counters from when a period began, and one sum per row that is under way. At each time it takes
the copies that are due, evaluates the nodes that end there, adds each to the rows that it belongs to, and
then meets the rows that are complete. Each `first_...` array marks where an item's entries begin.
"""

from typing import NamedTuple

from episweep._arrays import Array, Indices

NO_REGISTER = -1
PLAIN = 0  # In place of the address of a formula that is one variable.


class Schedule(NamedTuple):
    grid: Array
    registers: int
    first_copy: Indices  # Per time.
    copies: Indices  # (copies, 2): from and to.
    first_node: Indices  # Per time.
    formulas: Indices  # Per node, an address.
    variables: Indices  # (nodes, variables, 2): a register, and the one to subtract.
    first_share: Indices  # Per node.
    share_sums: Indices  # Per share, the register that it goes to.
    first_row: Indices  # Per time.
    rows: Indices  # (rows, 3): the position in `observed`, the register and the stream.
