//! An experiment's files.

use std::io;
use std::path::Path;

use super::statistics::Estimate;
use super::{PointIndex, Results, Sweep};
use crate::replay::{Measure, Summary};
use crate::report::{Chart, Page, Point, Scale, Series, Sheet, cell, rounded, write};

const MOST_REMARKS: usize = 10;

fn estimate(runs: &[Summary], measure: Measure) -> Option<Estimate> {
    Estimate::of(&Vec::from_iter(runs.iter().filter_map(|run| run.measures[&measure])))
}

impl Results<'_> {
    /// Writes `runs.csv`, `summary.csv`, a plot for each sweep and measure, and `report.html`, into a
    /// folder that exists.
    pub fn write(&self, folder: &Path) -> io::Result<()> {
        write(folder, "runs.csv", self.runs_sheet())?;
        write(folder, "summary.csv", self.summary_sheet())?;
        let (mut page, measures) = (self.opening(), self.measures());
        for (number, sweep) in self.experiment.sweeps.iter().enumerate() {
            let charts: Vec<_> =
                measures.iter().map(|&measure| self.chart(number, measure)).collect();
            // The script has accepted the variable's name, so it is safe in a file name.
            for (chart, measure) in charts.iter().zip(&measures) {
                write(
                    folder,
                    &format!("{}-{}.svg", sweep.variable, measure.key()),
                    chart.to_svg(),
                )?;
            }
            page.heading(&sweep.label);
            page.plots(&charts);
            page.folded("The numbers", |page| self.add_table(page, number, &measures));
        }
        page.heading("Script");
        let fixed =
            self.experiment.variables.iter().map(|(name, value)| format!("{name} = {value}"));
        if fixed.len() > 0 {
            page.paragraph(&format!("The experiment sets {}.", Vec::from_iter(fixed).join(", ")));
        }
        page.listing(
            &eddy_deploy::internal::read_text(&self.experiment.script, &mut Vec::new())
                .unwrap_or_else(|cause| cause),
        );
        write(folder, "report.html", page.finish())
    }

    fn measures(&self) -> Vec<Measure> {
        let has_values = |&measure: &Measure| {
            self.points.iter().any(|(_, runs)| estimate(runs, measure).is_some())
        };
        match self.experiment.measures.is_empty() {
            true => Measure::ALL.iter().copied().filter(has_values).collect(),
            false => self.experiment.measures.clone(),
        }
    }

    /// The variable, its value, and the series.
    fn names(&self, PointIndex { sweep, series, value }: PointIndex) -> [String; 3] {
        let sweep = &self.experiment.sweeps[sweep];
        [&sweep.variable, &sweep.values[value], &self.experiment.series[series].0].map(Clone::clone)
    }

    fn runs_sheet(&self) -> Vec<u8> {
        let header = [
            "variable",
            "value",
            "series",
            "seed",
            "promise_kept",
            "published",
            "delivered",
            "requests",
            "gaps",
        ];
        let mut sheet =
            Sheet::new(header.into_iter().chain(Measure::ALL.iter().map(|measure| measure.key())));
        for (index, runs) in &self.points {
            for run in runs {
                let counts = [run.published, run.delivered, run.requests, run.verdict.gaps]
                    .map(|count| count.to_string());
                let facts =
                    [run.seed.to_string(), run.promise_kept.to_string()].into_iter().chain(counts);
                sheet.row(
                    self.names(*index)
                        .into_iter()
                        .chain(facts)
                        .chain(run.measures.values().copied().map(cell)),
                );
            }
        }
        sheet.finish()
    }

    fn summary_sheet(&self) -> Vec<u8> {
        let mut sheet = Sheet::new([
            "variable", "value", "series", "measure", "runs", "mean", "low_95", "high_95",
        ]);
        for (index, runs) in &self.points {
            for &measure in Measure::ALL {
                let Some(Estimate { count, mean, margin }) = estimate(runs, measure) else {
                    continue;
                };
                let numbers = [
                    Some(mean),
                    margin.map(|margin| mean - margin),
                    margin.map(|margin| mean + margin),
                ];
                let names =
                    self.names(*index).into_iter().chain([measure.key().into(), count.to_string()]);
                sheet.row(names.chain(numbers.map(cell)));
            }
        }
        sheet.finish()
    }

    fn opening(&self) -> Page {
        let (experiment, breaches) = (self.experiment, self.breaches());
        let mut page = Page::new(&experiment.title);
        page.paragraph(&match experiment.repetitions {
            1 => format!("Each point is one simulated run, with seed {}.", experiment.seed),
            runs => format!(
                "Each point is the mean of {runs} simulated runs, with seeds from {} up. Bars are 95% confidence intervals.",
                experiment.seed
            ),
        });
        match breaches.len() {
            0 => page.banner(true, &format!("The promise held in all {} runs.", experiment.runs())),
            broken => page.banner(
                false,
                &format!("The promise broke in {broken} of {} runs.", experiment.runs()),
            ),
        }
        let remarks = [breaches, experiment.warnings.clone(), self.warnings()].concat();
        remarks.iter().take(MOST_REMARKS).for_each(|remark| page.banner(false, remark));
        page
    }

    fn points_of(&self, sweep: usize) -> impl Iterator<Item = &(PointIndex, Vec<Summary>)> {
        self.points.iter().filter(move |(index, _)| index.sweep == sweep)
    }

    fn chart(&self, sweep: usize, measure: Measure) -> Chart {
        let (xs, x) = self.experiment.sweeps[sweep].axis();
        let series = self.experiment.series.iter().enumerate().map(|(style, (name, _))| {
            let own = self.points_of(sweep).filter(|(index, _)| index.series == style);
            let mut points = Vec::from_iter(own.filter_map(|(index, runs)| {
                let Estimate { mean, margin, .. } = estimate(runs, measure)?;
                Some(Point { x: xs[index.value], y: mean, margin: margin.unwrap_or(0.0) })
            }));
            points.sort_by(|a, b| a.x.total_cmp(&b.x));
            Series { name: name.clone(), style, points }
        });
        let series: Vec<_> = series.collect();
        let tops =
            series.iter().flat_map(|series| &series.points).map(|point| point.y + point.margin);
        let y = Scale::up_to(capitalised(measure.unit()), tops.fold(0.0, f64::max), false);
        Chart { title: measure.title().into(), x, y, series, is_joined: true, shaded: None }
    }

    fn add_table(&self, page: &mut Page, sweep: usize, measures: &[Measure]) {
        let labels: Vec<_> = measures.iter().map(|measure| measure.label()).collect();
        let header = ["Series", &self.experiment.sweeps[sweep].label]
            .into_iter()
            .chain(labels.iter().map(String::as_str));
        let rows = self.points_of(sweep).map(|(index, runs)| {
            let [_, value, series] = self.names(*index);
            let cells = measures.iter().map(|&measure| match estimate(runs, measure) {
                Some(Estimate { mean, margin: Some(margin), .. }) => {
                    format!("{}\u{a0}±\u{a0}{}", rounded(mean), rounded(margin))
                }
                other => other.map(|estimate| rounded(estimate.mean)).unwrap_or_default(),
            });
            [series, value].into_iter().chain(cells).collect()
        });
        page.table(1, &Vec::from_iter(header), rows);
    }
}

impl Sweep {
    /// Where each value lies, and the axis. Values that are not all numbers are evenly spaced.
    fn axis(&self) -> (Vec<f64>, Scale) {
        let numbers = self
            .values
            .iter()
            .map(|value| value.parse().ok().filter(|number: &f64| number.is_finite()));
        let xs: Vec<f64> = numbers
            .collect::<Option<_>>()
            .unwrap_or_else(|| (1..).map(f64::from).take(self.values.len()).collect());
        let short = |value: &String| {
            Path::new(value).file_name().map_or(value.clone(), |name| name.display().to_string())
        };
        let mut ticks = Vec::from_iter(xs.iter().copied().zip(self.values.iter().map(short)));
        ticks.sort_by(|a, b| a.0.total_cmp(&b.0));
        let label = if self.is_logarithmic {
            format!("{}, log scale", self.label)
        } else {
            self.label.clone()
        };
        (xs, Scale::through(label, ticks, self.is_logarithmic))
    }
}

fn capitalised(unit: &str) -> String {
    match unit {
        "s" => "Seconds".into(),
        "ms" => "Milliseconds".into(),
        _ => unit[..1].to_uppercase() + &unit[1..],
    }
}
