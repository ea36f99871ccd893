//! A plot, as SVG.

use std::ops::Range;

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::{Scale, printable};

const WIDTH: u32 = 560;
const PLOT_HEIGHT: u32 = 350;
const FONT: &str = "sans-serif";

const LEGEND_ROW_HEIGHT: u32 = 22;
const LONGEST_NAME: usize = 28;

/// Okabe and Ito's colours, which the colour-blind can tell apart. Marks differ in shape too.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(213, 94, 0),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];
const SHAPES: [&[(i32, i32)]; 5] = [
    &[(-2, -4), (2, -4), (4, -2), (4, 2), (2, 4), (-2, 4), (-4, 2), (-4, -2)],
    &[(-4, -4), (4, -4), (4, 4), (-4, 4)],
    &[(0, -5), (5, 4), (-5, 4)],
    &[(0, -5), (5, 0), (0, 5), (-5, 0)],
    &[(0, 5), (5, -4), (-5, -4)],
];
const SHADE: RGBColor = RGBColor(228, 228, 228);

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;

pub(crate) struct Chart {
    pub title: String,
    pub x: Scale,
    pub y: Scale,
    pub series: Vec<Series>,
    /// Whether a line joins each series' points.
    pub is_joined: bool,
    /// Stretches of the x axis that are shaded, and what that means.
    pub shaded: Option<(&'static str, Vec<Range<f64>>)>,
}

pub(crate) struct Series {
    pub name: String,
    /// Picks its colour and its mark.
    pub style: usize,
    pub points: Vec<Point>,
}

#[derive(Clone, Copy)]
pub(crate) struct Point {
    pub x: f64,
    pub y: f64,
    /// Half the height of its error bar.
    pub margin: f64,
}

impl Chart {
    pub fn to_svg(&self) -> String {
        let mut svg = String::new();
        let entries = self.series.len() + usize::from(self.shaded.is_some());
        let height =
            PLOT_HEIGHT + LEGEND_ROW_HEIGHT * entries.div_ceil(self.legend_columns()) as u32 + 6;
        let whole = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
        self.draw(whole).expect("drawing into a string cannot fail");
        svg
    }

    fn legend_columns(&self) -> usize {
        let longest =
            self.series.iter().map(|series| series.name.chars().count()).max().unwrap_or(0);
        if longest > 16 { 2 } else { 3 }
    }

    fn draw(&self, whole: Area<'_>) -> Drawn {
        whole.fill(&WHITE)?;
        let (plot, legend) = whole.split_vertically(PLOT_HEIGHT);
        self.draw_plot(&plot)?;
        self.draw_legend(&legend)?;
        whole.present()
    }

    fn draw_plot(&self, area: &Area<'_>) -> Drawn {
        let mut plot = ChartBuilder::on(area)
            .caption(shortened(&self.title, 56), (FONT, 20))
            .margin(10)
            .margin_right(20)
            .x_label_area_size(46)
            .y_label_area_size(72)
            .build_cartesian_2d(self.x.clone(), self.y.clone())?;
        let heights = self.y.range();
        let spans = self.shaded.iter().flat_map(|(_, spans)| spans);
        plot.draw_series(spans.map(|span| {
            Rectangle::new([(span.start, heights.start), (span.end, heights.end)], SHADE.filled())
        }))?;
        plot.configure_mesh()
            .x_desc(shortened(&self.x.label, 64))
            .y_desc(printable(&self.y.label))
            .label_style((FONT, 16))
            .axis_desc_style((FONT, 16))
            .bold_line_style(BLACK.mix(0.1))
            .draw()?;
        for Series { style, points, .. } in &self.series {
            let colour = COLOURS[style % COLOURS.len()];
            if self.is_joined {
                plot.draw_series(LineSeries::new(
                    points.iter().map(|p| (p.x, p.y)),
                    colour.stroke_width(2),
                ))?;
            }
            let bars = points.iter().filter(|point| point.margin > 0.0);
            plot.draw_series(bars.map(|&Point { x, y, margin }| {
                PathElement::new([(x, y - margin), (x, y + margin)], colour.stroke_width(2))
            }))?;
            plot.draw_series(
                points.iter().map(|point| EmptyElement::at((point.x, point.y)) + mark(*style)),
            )?;
        }
        Ok(())
    }

    /// Below the plot, where it hides no point.
    fn draw_legend(&self, area: &Area<'_>) -> Drawn {
        let columns = self.legend_columns();
        let place = |entry: usize| {
            let (column, row) = ((entry % columns) as i32, (entry / columns) as i32);
            (82 + column * 470 / columns as i32, 10 + row * LEGEND_ROW_HEIGHT as i32)
        };
        let style = TextStyle::from((FONT, 16)).pos(Pos::new(HPos::Left, VPos::Center));
        let name = |text: &str| Text::new(shortened(text, LONGEST_NAME), (12, 0), style.clone());
        for (entry, series) in self.series.iter().enumerate() {
            area.draw(&(EmptyElement::at(place(entry)) + mark(series.style) + name(&series.name)))?;
        }
        if let Some((meaning, _)) = self.shaded {
            let swatch = Rectangle::new([(-6, -6), (6, 6)], SHADE.filled());
            area.draw(&(EmptyElement::at(place(self.series.len())) + swatch + name(meaning)))?;
        }
        Ok(())
    }
}

fn mark(style: usize) -> Polygon<(i32, i32)> {
    Polygon::new(SHAPES[style % SHAPES.len()], COLOURS[style % COLOURS.len()].filled())
}

fn shortened(text: &str, most: usize) -> String {
    match text.char_indices().nth(most) {
        Some((end, _)) => printable(&text[..end]) + "…",
        None => printable(text),
    }
}
