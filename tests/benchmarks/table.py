"""Results as Markdown."""

from dataclasses import dataclass, field


@dataclass
class Table:
    header: list[str]
    rows: list[list[str]] = field(default_factory=list)

    def add(self, *cells: str) -> None:
        self.rows.append(list(cells))

    def __str__(self) -> str:
        rule = "|---|" + "--:|" * (len(self.header) - 1)
        head, *body = (f"| {' | '.join(cells)} |" for cells in [self.header, *self.rows])
        return "\n".join([head, rule, *body])


def duration(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    return f"{seconds * 1000:.0f} ms" if seconds < 1 else f"{seconds:.{2 if seconds < 10 else 1}f} s"


def mebibytes(size: float | None) -> str:
    return "-" if size is None else f"{size / 2**20:,.0f} MiB"


def ratio(numerator: float | None, denominator: float | None) -> str:
    return f"{numerator / denominator:.1f}" if numerator and denominator else "-"
