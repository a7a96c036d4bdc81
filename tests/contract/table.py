"""Every method of the package. A new one adds a row to one of the three parts."""

from contract import applications, library, pricing

ROWS = [*pricing.ROWS, *library.ROWS, *applications.ROWS]


def markdown():
    """The table in docs/derivatives.md."""
    lines = [
        "| Solver | `jit`, `vmap` | `grad`, `jvp` | Hessian | Why not |",
        "|---|---|---|---|---|",
    ]
    for row in ROWS:
        if row not in library.ROWS or row.refuses or row.kept:
            traced = f"with `stats.{row.kept}`" if row.kept else "yes"
            cells = [
                "no" if "jit" in row.refuses else traced,
                "no" if "grad" in row.refuses else "yes",
            ]
            lines.append(
                f"| {row.name} | {' | '.join(cells)} | {'yes' * bool(row.curved)} | {row.reason} |"
            )
    return "\n".join(lines)
