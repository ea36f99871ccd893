//! A plot, as SVG.

use std::ops::Range;

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::legend::{Legend, Symbol};
use super::style::{EVENT, SHADE, colour, mark};
use super::{Scale, printable};

const WIDTH: u32 = 560;
const PLOT_HEIGHT: u32 = 350;
pub(super) const FONT: &str = "sans-serif";

/// Marks that are nearer than this share of the plot hide each other.
const OVERLAP: f64 = 0.012;
const MARK_PIXELS: i32 = 9;

pub(super) type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
pub(super) type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;
type Plot<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<Scale, Scale>>;

pub(crate) struct Chart {
    pub title: String,
    pub x: Scale,
    pub y: Scale,
    pub series: Vec<Series>,
    /// Stretches of the x axis that are shaded, and what that means.
    pub shaded: Option<(&'static str, Vec<Range<f64>>)>,
    /// Places on the x axis, in order, that get an upright line, and what happened there.
    pub events: Vec<(f64, String)>,
}

pub(crate) struct Series {
    pub name: String,
    /// Picks its colour and its mark.
    pub style: usize,
    pub drawing: Drawing,
    pub points: Vec<Point>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Drawing {
    Marks,
    Line,
    MarksAndLine,
}

#[derive(Clone, Copy)]
pub(crate) struct Point {
    pub x: f64,
    pub y: f64,
    /// Half the height of its error bar.
    pub margin: f64,
}

impl Point {
    pub fn exact(x: f64, y: f64) -> Self {
        Self { x, y, margin: 0.0 }
    }
}

impl Chart {
    pub fn new(title: &str, x: Scale, y: Scale, series: Vec<Series>) -> Self {
        Self { title: title.into(), x, y, series, shaded: None, events: Vec::new() }
    }

    /// The cumulative distribution of some values, which are in order.
    pub fn distribution(title: &str, unit: &str, values: &[f64]) -> Self {
        const MOST_STEPS: usize = 400;
        let (least, most) =
            (values.first().copied().unwrap_or(0.0), values.last().copied().unwrap_or(0.0));
        let x = Scale::fitting(format!("{title} ({unit})"), least, most);
        let share = |count: usize| count as f64 / values.len() as f64;
        let steps =
            values.chunks(values.len().div_ceil(MOST_STEPS).max(1)).scan(0, |count, chunk| {
                let before = std::mem::replace(count, *count + chunk.len());
                Some([
                    Point::exact(chunk[0], share(before)),
                    Point::exact(chunk[chunk.len() - 1], share(*count)),
                ])
            });
        let name = format!("{} values", values.len());
        let series =
            Series { name, style: 0, drawing: Drawing::Line, points: steps.flatten().collect() };
        Self::new(title, x, Scale::up_to("Share at or below".into(), 1.0, false), vec![series])
    }

    pub fn to_svg(&self) -> String {
        let (mut svg, legend) = (String::new(), self.legend());
        let whole = SVGBackend::with_string(&mut svg, (WIDTH, PLOT_HEIGHT + legend.height()))
            .into_drawing_area();
        self.draw(whole, &legend).expect("drawing into a string cannot fail");
        svg
    }

    /// The events' lines, less any that would hide the one before, each with all that it stands for.
    fn event_lines(&self) -> Vec<(f64, Vec<&str>)> {
        let mut lines = Vec::<(f64, Vec<&str>)>::new();
        for (at, what) in &self.events {
            match lines.last_mut() {
                Some((last, all)) if self.x.share(*at) - self.x.share(*last) < 2.0 * OVERLAP => {
                    all.push(what)
                }
                _ => lines.push((*at, vec![what])),
            }
        }
        lines
    }

    fn has_numbered_events(&self) -> bool {
        const MOST_NUMBERED: usize = 9;
        self.events.len() <= MOST_NUMBERED
    }

    fn legend(&self) -> Legend {
        let series =
            self.series.iter().map(|series| (Symbol::Mark(series.style), series.name.as_str()));
        let entries =
            series.chain(self.shaded.as_ref().map(|(meaning, _)| (Symbol::Shade, *meaning)));
        let mut notes = self.x.key.clone();
        match self.has_numbered_events() {
            true => notes.extend(
                (1..)
                    .zip(self.event_lines())
                    .map(|(number, (_, all))| format!("{number}: {}", all.join("; "))),
            ),
            false => notes
                .push(format!("Dashed lines mark {} faults and recoveries.", self.events.len())),
        }
        if self
            .series
            .iter()
            .enumerate()
            .any(|(index, own)| own.points.iter().any(|point| self.hidden(index, point) > 0))
        {
            notes.push("Marks that coincide are set side by side.".into());
        }
        Legend::new(entries.collect(), &notes)
    }

    /// How many earlier series have a mark that this point of a joined series would hide.
    fn hidden(&self, series: usize, point: &Point) -> i32 {
        let is_near = |other: &Point| {
            (self.x.share(other.x) - self.x.share(point.x)).abs() < OVERLAP
                && (self.y.share(other.y) - self.y.share(point.y)).abs() < OVERLAP
        };
        let is_joined = |series: &Series| series.drawing == Drawing::MarksAndLine;
        let earlier = self.series[..series]
            .iter()
            .filter(|other| is_joined(other) && is_joined(&self.series[series]));
        earlier.filter(|other| other.points.iter().any(is_near)).count() as i32
    }

    fn draw(&self, whole: Area<'_>, legend: &Legend) -> Drawn {
        whole.fill(&WHITE)?;
        let (above, below) = whole.split_vertically(PLOT_HEIGHT);
        let mut plot = ChartBuilder::on(&above)
            .caption(shortened(&self.title, 52), (FONT, 20))
            .margin(10)
            .margin_right(20)
            .x_label_area_size(46)
            .y_label_area_size(72)
            .build_cartesian_2d(self.x.clone(), self.y.clone())?;
        self.draw_background(&mut plot)?;
        (0..self.series.len()).try_for_each(|series| self.draw_series(series, &mut plot))?;
        if self.series.iter().all(|series| series.points.is_empty()) {
            let style = TextStyle::from((FONT, 18)).pos(Pos::new(HPos::Center, VPos::Center));
            above.draw(&Text::new("There was nothing to measure this on.", (310, 165), style))?;
        }
        legend.draw(&below)?;
        whole.present()
    }

    fn draw_background(&self, plot: &mut Plot<'_, '_>) -> Drawn {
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
        for (number, (at, _)) in (1..).zip(self.event_lines()) {
            let top = (at, heights.end);
            plot.draw_series(DashedLineSeries::new(
                [(at, heights.start), top],
                6,
                5,
                EVENT.into(),
            ))?;
            if self.has_numbered_events() {
                plot.draw_series([
                    EmptyElement::at(top) + Text::new(format!("{number}"), (2, 2), (FONT, 15))
                ])?;
            }
        }
        Ok(())
    }

    fn draw_series(&self, index: usize, plot: &mut Plot<'_, '_>) -> Drawn {
        let Series { style, drawing, ref points, .. } = self.series[index];
        let (stroke, corners) =
            (colour(style).stroke_width(2), points.iter().map(|point| (point.x, point.y)));
        let hidden = |point| self.hidden(index, point);
        match points.iter().map(hidden).max() {
            _ if drawing == Drawing::Marks => {}
            // The lines below show through the spaces.
            Some(below @ 1..) => {
                _ =
                    plot.draw_series(DashedLineSeries::new(corners, 12 / below.min(6), 8, stroke))?
            }
            _ => _ = plot.draw_series(LineSeries::new(corners, stroke))?,
        }
        let bars = points.iter().filter(|point| point.margin > 0.0);
        plot.draw_series(bars.map(|&Point { x, y, margin }| {
            PathElement::new([(x, y - margin), (x, y + margin)], stroke)
        }))?;
        let marked = points.iter().filter(|_| drawing != Drawing::Line);
        plot.draw_series(marked.map(|point| {
            // To each side in turn, so that none leaves the plot.
            let steps = (hidden(point) + 1) / 2 * if hidden(point) % 2 == 0 { -1 } else { 1 };
            EmptyElement::at((point.x, point.y)) + mark(style, steps * MARK_PIXELS)
        }))?;
        Ok(())
    }
}

/// Leaves out the middle of a long text, since names that are alike differ at one end or the other.
fn shortened(text: &str, most: usize) -> String {
    let letters = Vec::from_iter(printable(text).chars());
    match letters.len() > most {
        true => letters[..most / 2]
            .iter()
            .chain(&['…'])
            .chain(&letters[letters.len() - most / 2..])
            .collect(),
        false => letters.into_iter().collect(),
    }
}
