//! Line charts as SVG, side by side.

use anyhow::Result;
use plotters::prelude::*;

use crate::Finding;

const PANEL: (u32, u32) = (380, 300);
const PER_ROW: usize = 4;
const COLOURS: [RGBColor; 5] = [
    RGBColor(93, 106, 126),
    RGBColor(217, 112, 15),
    RGBColor(163, 71, 209),
    RGBColor(37, 99, 217),
    RGBColor(15, 148, 120),
];

pub struct Line {
    pub name: String,
    pub colour: usize,
    pub points: Vec<(f64, f64)>,
}

pub struct Panel {
    pub title: String,
    pub axes: [&'static str; 2],
    pub lines: Vec<Line>,
    /// Drawn as a dashed line. Nothing above twice this is shown.
    pub limit: Option<f64>,
}

pub fn svg(panels: &[Panel]) -> Result<String> {
    let (mut text, columns) = (String::new(), panels.len().clamp(1, PER_ROW));
    let rows = panels.len().div_ceil(columns).max(1);
    let root = SVGBackend::with_string(&mut text, (PANEL.0 * columns as u32, PANEL.1 * rows as u32))
        .into_drawing_area();
    root.fill(&WHITE)?;
    for (panel, area) in panels.iter().zip(root.split_evenly((rows, columns))) {
        let points = || panel.lines.iter().flat_map(|line| line.points.iter().copied());
        let (left, right) =
            points().fold((f64::MAX, 0f64), |(left, right), (x, _)| (left.min(x), right.max(x)));
        let (left, highest) = (left.min(right * 0.99), points().map(|(_, y)| y).fold(1e-9, f64::max));
        let top = 1.08 * panel.limit.map_or(highest, |limit| highest.clamp(1.1 * limit, 2.0 * limit));
        let mut chart = ChartBuilder::on(&area)
            .caption(&panel.title, ("sans-serif", 17))
            .margin(12)
            .x_label_area_size(38)
            .y_label_area_size(52)
            .build_cartesian_2d(left..right.max(1e-9), 0.0..top)?;
        let number = |value: &f64| format!("{}", (value * 1e3).round() / 1e3);
        let mut mesh = chart.configure_mesh();
        mesh.x_desc(panel.axes[0])
            .y_desc(panel.axes[1])
            .x_labels(7)
            .y_labels(6)
            .x_label_formatter(&number)
            .y_label_formatter(&number);
        mesh.max_light_lines(0).bold_line_style(BLACK.mix(0.08)).label_style(("sans-serif", 14)).draw()?;
        if let Some(limit) = panel.limit {
            chart.draw_series(DashedLineSeries::new([(left, limit), (right, limit)], 6, 4, RED.into()))?;
        }
        for line in &panel.lines {
            let style = COLOURS[line.colour % COLOURS.len()].stroke_width(2);
            let series = chart
                .draw_series(LineSeries::new(line.points.iter().map(|(x, y)| (*x, y.min(top))), style))?;
            series.label(&line.name).legend(move |(x, y)| PathElement::new([(x, y), (x + 16, y)], style));
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::LowerLeft)
            .label_font(("sans-serif", 14))
            .background_style(WHITE.mix(0.8))
            .draw()?;
    }
    root.present()?;
    drop(root);
    Ok(text)
}

/// For each class, its tail latency against the load under each policy.
pub fn tails(findings: &[Finding]) -> Result<String> {
    let classes = findings
        .iter()
        .flat_map(|finding| finding.points.first())
        .take(1)
        .flat_map(|point| point.classes.iter().enumerate());
    let panel = |(at, class): (usize, &crate::ClassResult)| {
        let line = |Finding { policy, points, .. }: &Finding| Line {
            name: policy.to_string(),
            colour: *policy as usize,
            points: points.iter().map(|point| (point.rate, point.classes[at].tail_ms)).collect(),
        };
        Panel {
            title: format!(
                "Class {}: {}",
                class.class,
                class.slo.map_or("best effort, p99".into(), |slo| slo.to_string())
            ),
            axes: ["queries a second", "tail latency, ms"],
            lines: findings.iter().map(line).collect(),
            limit: class.slo.map(|slo| slo.latency.micros() as f64 / 1e3),
        }
    };
    svg(&Vec::from_iter(classes.map(panel)))
}
