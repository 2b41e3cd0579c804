//! Line and point charts as SVG.

use super::figure::number;

const WIDTH: f64 = 720.0;
const LEFT: f64 = 76.0;
const RIGHT: f64 = WIDTH - 28.0;
const TOP: f64 = 44.0;
const BOTTOM: f64 = 344.0;
const LEGEND_ROW: f64 = 20.0;
/// Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [&str; 7] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"];

#[derive(Clone, Debug)]
pub struct Plot {
    title: String,
    x: Axis,
    y: Axis,
    series: Vec<Series>,
}

#[derive(Clone, Debug)]
struct Axis {
    label: String,
    logarithmic: bool,
}

#[derive(Clone, Debug)]
struct Series {
    name: String,
    style: Style,
    points: Vec<(f64, f64)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Style {
    Line,
    Dashed,
    Points,
}

impl Plot {
    pub fn new(title: impl Into<String>, x_label: impl Into<String>, y_label: impl Into<String>) -> Plot {
        let axis = |label| Axis { label, logarithmic: false };
        Plot { title: title.into(), x: axis(x_label.into()), y: axis(y_label.into()), series: Vec::new() }
    }

    /// Points that are not positive are left out.
    pub fn log_y(mut self) -> Plot {
        self.y.logarithmic = true;
        self
    }

    pub fn line(self, name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Plot {
        self.with(name.into(), Style::Line, points)
    }

    pub fn dashed(self, name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Plot {
        self.with(name.into(), Style::Dashed, points)
    }

    pub fn points(self, name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Plot {
        self.with(name.into(), Style::Points, points)
    }

    fn with(mut self, name: String, style: Style, points: impl IntoIterator<Item = (f64, f64)>) -> Plot {
        self.series.push(Series { name, style, points: points.into_iter().collect() });
        self
    }

    fn drawable<'a>(&'a self, series: &'a Series) -> impl Iterator<Item = (f64, f64)> + 'a {
        let placed = series.points.iter().map(|&(x, y)| (self.x.transform(x), self.y.transform(y)));
        placed.filter(|(x, y)| x.is_finite() && y.is_finite())
    }

    pub fn svg(&self) -> String {
        let all = || self.series.iter().flat_map(|series| self.drawable(series));
        let x = Scale::fit(all().map(|point| point.0), self.x.logarithmic, LEFT, RIGHT);
        let y = Scale::fit(all().map(|point| point.1), self.y.logarithmic, BOTTOM, TOP);
        let height = BOTTOM + 58.0 + LEGEND_ROW * self.series.len().div_ceil(2) as f64;
        let mut out = vec![
            format!(
                r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13">"#
            ),
            format!("<title>{}</title>", escape(&self.title)),
            r#"<rect width="100%" height="100%" fill="white"/>"#.to_string(),
            text(WIDTH / 2.0, 26.0, r#"text-anchor="middle" font-size="15" font-weight="bold""#, &self.title),
            text((LEFT + RIGHT) / 2.0, BOTTOM + 38.0, r#"text-anchor="middle""#, &self.x.label),
            text(
                -(TOP + BOTTOM) / 2.0,
                18.0,
                r#"text-anchor="middle" transform="rotate(-90)""#,
                &self.y.label,
            ),
        ];
        for (at, label) in x.ticks() {
            out.push(stroke(&[(at, TOP), (at, BOTTOM)], "#ddd", ""));
            out.push(text(at, BOTTOM + 18.0, r#"text-anchor="middle""#, &label));
        }
        for (at, label) in y.ticks() {
            out.push(stroke(&[(LEFT, at), (RIGHT, at)], "#ddd", ""));
            out.push(text(LEFT - 7.0, at + 4.0, r#"text-anchor="end""#, &label));
        }
        out.push(stroke(&[(LEFT, TOP), (LEFT, BOTTOM), (RIGHT, BOTTOM)], "#333", ""));
        for (i, (series, colour)) in self.series.iter().zip(COLOURS.iter().cycle()).enumerate() {
            let points: Vec<_> = self.drawable(series).map(|at| (x.place(at.0), y.place(at.1))).collect();
            out.push(series.style.draw(&points, colour));
            let left = LEFT + (i % 2) as f64 * (RIGHT - LEFT) / 2.0;
            let row = BOTTOM + 60.0 + LEGEND_ROW * (i / 2) as f64;
            out.push(series.style.draw(&[(left, row), (left + 24.0, row)], colour));
            out.push(text(left + 34.0, row + 4.0, r#"text-anchor="start""#, &series.name));
        }
        out.join("\n") + "\n</svg>\n"
    }
}

impl Axis {
    fn transform(&self, value: f64) -> f64 {
        if self.logarithmic { value.log10() } else { value }
    }
}

impl Style {
    fn draw(self, points: &[(f64, f64)], colour: &str) -> String {
        let dot = |(x, y): &(f64, f64)| format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="4" fill="{colour}"/>"#);
        match self {
            Style::Line if points.len() > 1 => stroke(points, colour, r#" stroke-width="2""#),
            Style::Dashed => stroke(points, colour, r#" stroke-width="2" stroke-dasharray="6 4""#),
            Style::Line | Style::Points => points.iter().map(dot).collect(),
        }
    }
}

/// Maps transformed values to pixels. Both ends fall on a tick.
struct Scale {
    low: f64,
    step: f64,
    steps: f64,
    logarithmic: bool,
    from: f64,
    to: f64,
}

impl Scale {
    fn fit(values: impl Iterator<Item = f64>, logarithmic: bool, from: f64, to: f64) -> Scale {
        let span = values.map(|value| (value, value)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        let (mut low, high) = span.unwrap_or((0.0, 1.0));
        if !logarithmic && low > 0.0 && low < high / 3.0 {
            low = 0.0;
        }
        let rough = if high > low { (high - low) / 8.0 } else { 1.0 };
        let power = 10f64.powf(rough.log10().floor());
        let round = [1.0, 2.0, 5.0].iter().map(|times| times * power).find(|&step| step >= rough);
        let step = if logarithmic { rough.ceil() } else { round.unwrap_or(10.0 * power) };
        let low = (low / step).floor() * step;
        Scale { low, step, steps: ((high - low) / step - 1e-9).ceil().max(1.0), logarithmic, from, to }
    }

    fn place(&self, value: f64) -> f64 {
        self.from + (self.to - self.from) * (value - self.low) / (self.step * self.steps)
    }

    fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        (0..=self.steps as u32).map(|i| self.low + f64::from(i) * self.step).map(|value| {
            let label = match self.logarithmic {
                true if value.abs() > 4.0 => format!("1e{value}"),
                true => number(10f64.powf(value), 1),
                false => number(value, 6),
            };
            (self.place(value), label)
        })
    }
}

fn stroke(points: &[(f64, f64)], colour: &str, attributes: &str) -> String {
    let points: Vec<_> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
    format!(r#"<polyline points="{}" fill="none" stroke="{colour}"{attributes}/>"#, points.join(" "))
}

fn text(x: f64, y: f64, attributes: &str, content: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" {attributes}>{}</text>"#, escape(content))
}

fn escape(content: &str) -> String {
    content.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_spans_the_frame_and_labels_are_escaped() {
        let svg = Plot::new("a < b & c", "x", "y").line("rising", [(0.0, 0.0), (40.0, 8.0)]).svg();
        assert!(svg.contains(&format!("{LEFT:.1},{BOTTOM:.1} {RIGHT:.1},{TOP:.1}")), "{svg}");
        assert!(svg.contains("a &lt; b &amp; c"));
    }

    #[test]
    fn what_cannot_be_drawn_is_left_out() {
        let points = [(1.0, 0.0), (f64::NAN, 1.0), (2.0, 1e-6)];
        for plot in [Plot::new("", "", ""), Plot::new("", "", "").log_y().points("", points)] {
            let svg = plot.svg();
            assert!(!svg.contains("NaN") && !svg.contains("inf"), "{svg}");
        }
    }
}
