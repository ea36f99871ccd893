//! An experiment's files.

use std::io;
use std::path::Path;

use super::statistics::Estimate;
use super::{PointIndex, Quantity, Results};
use crate::replay::Summary;
use crate::report::{
    Chart, Drawing, News, Page, Point, Scale, Series, Sheet, cell, rounded, write,
};
use crate::script::Script;

const MOST_REMARKS: usize = 10;

fn estimate(runs: &[Summary], measure: Quantity) -> Option<Estimate> {
    Estimate::of(&Vec::from_iter(runs.iter().filter_map(|run| measure.of(run))))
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
        page.listing(&self.listing());
        write(folder, "report.html", page.finish())
    }

    /// The script with the experiment's fixed values, or as it is written if it needs the swept ones too.
    fn listing(&self) -> String {
        let experiment = self.experiment;
        match Script::load(&experiment.script, &experiment.variables, experiment.seed) {
            Ok(script) => script.text,
            Err(_) => eddy_deploy::internal::read_text(&experiment.script, &mut Vec::new())
                .unwrap_or_else(|cause| cause),
        }
    }

    /// What the sheets hold: every measure, and the counts that are plotted.
    fn tabulated(&self) -> impl Iterator<Item = Quantity> {
        let counts = self
            .experiment
            .measures
            .iter()
            .filter(|quantity| matches!(quantity, Quantity::Count(_)));
        Quantity::measures().chain(counts.copied())
    }

    fn measures(&self) -> Vec<Quantity> {
        let has_values = |&measure: &Quantity| {
            self.points.iter().any(|(_, runs)| estimate(runs, measure).is_some())
        };
        match self.experiment.measures.is_empty() {
            true => Quantity::measures().filter(has_values).collect(),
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
        let more =
            Vec::from_iter(self.tabulated().filter(|quantity| !header.contains(&quantity.key())));
        let mut sheet =
            Sheet::new(header.into_iter().chain(more.iter().map(|quantity| quantity.key())));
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
                        .chain(more.iter().map(|quantity| cell(quantity.of(run)))),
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
            for measure in self.tabulated() {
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
        let all = experiment.runs();
        let with_gaps =
            self.points.iter().flat_map(|(_, runs)| runs).filter(|run| run.verdict.gaps > 0);
        let (news, text) = match (breaches.len(), with_gaps.count()) {
            (0, 0) => (News::Good, format!("The promise held in all {all} runs.")),
            (0, some) => (
                News::Mixed,
                format!("The promise held in all {all} runs, but {some} of them had gaps."),
            ),
            (broken, _) => (News::Bad, format!("The promise broke in {broken} of {all} runs.")),
        };
        page.banner(news, &text);
        let remarks = [breaches, experiment.warnings.clone(), self.warnings()].concat();
        remarks.iter().take(MOST_REMARKS).for_each(|remark| page.banner(News::Bad, remark));
        page
    }

    fn points_of(&self, sweep: usize) -> impl Iterator<Item = &(PointIndex, Vec<Summary>)> {
        self.points.iter().filter(move |(index, _)| index.sweep == sweep)
    }

    fn chart(&self, sweep: usize, measure: Quantity) -> Chart {
        let (xs, x) = self.experiment.sweeps[sweep].axis();
        let series = self.experiment.series.iter().enumerate().map(|(style, (name, _))| {
            let own = self.points_of(sweep).filter(|(index, _)| index.series == style);
            let mut points = Vec::from_iter(own.filter_map(|(index, runs)| {
                let Estimate { mean, margin, .. } = estimate(runs, measure)?;
                Some(Point { x: xs[index.value], y: mean, margin: margin.unwrap_or(0.0) })
            }));
            points.sort_by(|a, b| a.x.total_cmp(&b.x));
            Series { name: name.clone(), style, drawing: Drawing::MarksAndLine, points }
        });
        let series: Vec<_> = series.collect();
        let tops =
            series.iter().flat_map(|series| &series.points).map(|point| point.y + point.margin);
        let y = Scale::up_to(capitalised(measure.unit()), tops.fold(0.0, f64::max), false);
        Chart::new(measure.title(), x, y, series)
    }

    fn add_table(&self, page: &mut Page, sweep: usize, measures: &[Quantity]) {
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

fn capitalised(unit: &str) -> String {
    match unit {
        "s" => "Seconds".into(),
        "ms" => "Milliseconds".into(),
        _ => unit[..1].to_uppercase() + &unit[1..],
    }
}
