"""Clean viewers against offered viewers, as SVG."""

from html import escape

WIDTH, HEIGHT = 720, 420
LEFT, RIGHT, TOP, BOTTOM = 60, 170, 44, 52
TICK = 20
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")


def text(x: float, y: float, words: object, anchor: str = "middle", extra: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" {extra}>{escape(str(words))}</text>'


def sweep_svg(curves: dict[str, list[tuple[int, int]]]) -> str:
    most = max(offered for points in curves.values() for offered, _ in points)
    most += -most % TICK

    def x(offered: float) -> float:
        return LEFT + offered / most * (WIDTH - LEFT - RIGHT)

    def y(clean: float) -> float:
        return HEIGHT - BOTTOM - clean / most * (HEIGHT - TOP - BOTTOM)

    def line(points: list[tuple[int, int]], style: str) -> str:
        path = " ".join(f"{x(offered):.1f},{y(clean):.1f}" for offered, clean in points)
        return f'<polyline points="{path}" fill="none" {style}/>'

    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" width="{WIDTH}" '
        f'height="{HEIGHT}" font-family="sans-serif" font-size="13">',
        '<rect width="100%" height="100%" fill="white"/>',
        text(LEFT, 24, "Viewers who never stalled, on three emulated hard disks", "start", 'font-size="15"'),
        text(x(most / 2), HEIGHT - 12, "viewers offered"),
        text(-y(most / 2), 18, "clean viewers", extra='transform="rotate(-90)"'),
    ]
    for tick in range(0, most + 1, TICK):
        parts.append(line([(0, tick), (most, tick)], 'stroke="#e4e4e4"'))
        parts += [text(LEFT - 8, y(tick) + 4, tick, "end"), text(x(tick), y(0) + 18, tick)]
    parts.append(line([(0, 0), (most, most)], 'stroke="#999" stroke-dasharray="4 4"'))
    parts.append(text(x(most) + 8, y(most) + 4, "everyone", "start", 'fill="#777"'))
    for i, (system, points) in enumerate(curves.items()):
        colour = COLOURS[i % len(COLOURS)]
        parts.append(line(points, f'stroke="{colour}" stroke-width="2.5"'))
        parts += [f'<circle cx="{x(a):.1f}" cy="{y(b):.1f}" r="3.5" fill="{colour}"/>' for a, b in points]
        parts.append(text(x(most) + 20, TOP + 60 + 22 * i, f"● {system}", "start", f'fill="{colour}"'))
    return "\n".join([*parts, "</svg>\n"])
