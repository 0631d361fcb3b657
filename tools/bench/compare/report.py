"""Tables and charts of the figures, and their places in the manual."""

import re
import statistics
from pathlib import Path

# By figure, then by system: the value of each run.
Results = dict[str, dict[str, list[float]]]


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def cell(values: list[float]) -> str:
    """The median, and the least and the greatest unless they are within 1% of each other."""
    if not values:
        return ""
    low, high, median = min(values), max(values), number(statistics.median(values))
    return median if high <= low * 1.01 else f"{median} ({number(low)}–{number(high)})"


def table(results: Results) -> str:
    systems = list(dict.fromkeys(system for row in results.values() for system in row))
    runs = max(len(values) for row in results.values() for values in row.values())
    lines = [[f"{runs} run{'s' if runs > 1 else ''}", *systems], ["---"] * (len(systems) + 1)]
    lines += [[name, *(cell(row.get(it, [])) for it in systems)] for name, row in results.items()]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def chart(results: Results) -> str:
    """Bars for the space and the two speeds, as SVG."""
    shapes, y = [], 0
    for name in ("stored, MB", "write, MB/s", "read, MB/s"):
        medians = {it: statistics.median(values) for it, values in results.get(name, {}).items()}
        y += 28
        shapes.append(f'<text x="8" y="{y}" font-weight="bold">{name}</text>')
        for system, value in medians.items():
            y += 20
            width = 400 * value / max(medians.values())
            colour = "#1f6feb" if system in ("dedupfs", "backup") else "#9aa4af"
            shapes += [
                f'<text x="100" y="{y}" text-anchor="end">{system}</text>',
                f'<rect x="108" y="{y - 12}" width="{width:.0f}" height="15" fill="{colour}"/>',
                f'<text x="{114 + width:.0f}" y="{y}">{number(value)}</text>',
            ]
    size = f'width="580" height="{y + 16}"'
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">'
    )
    return "\n".join([head, f'<rect {size} fill="white"/>', *shapes, "</svg>\n"])


def publish(page: Path, work: str, results: Results) -> None:
    """Replaces the table under the workload's mark, and its chart if the page shows one."""
    # The manual compares with peers, and not with our past.
    results = {
        figure: {system: values for system, values in row.items() if system != "release"}
        for figure, row in results.items()
    }
    text, mark = page.read_text(), f"<!-- {work} -->\n"
    page.write_text(re.sub(re.escape(mark) + r"(\|.*\n)*", lambda _: mark + table(results), text))
    if f"({work}.svg)" in text:
        page.with_name(f"{work}.svg").write_text(chart(results))
