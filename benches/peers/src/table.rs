//! Rounds taken in turns, and the table of their medians.

use std::pin::Pin;

use anyhow::{Context, Result};

use crate::{Plan, Programs};

/// Whether more or less of a figure is better.
#[derive(Clone, Copy)]
pub enum Better {
    More,
    Less,
}

type Round<'a, const N: usize> = Pin<Box<dyn Future<Output = Result<[f64; N]>> + 'a>>;
type Contestant<'a, const N: usize> = (&'static str, Box<dyn Fn() -> Round<'a, N> + 'a>);

/// The systems in a case, Eddy first. Each round gives a figure for each of `N` rows.
#[derive(Default)]
pub struct Contest<'a, const N: usize>(Vec<Contestant<'a, N>>);

pub fn print_header() {
    println!("| Case | Median (least to most) | Times the better peer |\n|---|---|---:|");
}

impl<'a, const N: usize> Contest<'a, N> {
    pub fn with<F>(mut self, name: &'static str, round: impl Fn() -> F + 'a) -> Self
    where
        F: Future<Output = Result<[f64; N]>> + 'a,
    {
        self.0.push((name, Box::new(move || Box::pin(round()))));
        self
    }

    /// Starts with Eddy's binary, and with the baseline's if the plan has one.
    pub fn of_eddy(
        plan: &Plan,
        round: impl AsyncFn(&Programs) -> Result<[f64; N]> + Copy + 'a,
    ) -> Self {
        let binaries = [("eddy", Some(&plan.programs.eddy)), ("baseline", plan.baseline.as_ref())];
        let mut contest = Self::default();
        for (name, eddy) in binaries.into_iter().filter_map(|(name, path)| Some((name, path?))) {
            let programs = Programs { eddy: eddy.clone(), ..plan.programs.clone() };
            contest = contest.with(name, move || {
                let programs = programs.clone();
                async move { round(&programs).await }
            });
        }
        contest
    }

    pub async fn run(mut self, plan: &Plan, better: Better, labels: [&str; N]) -> Result<()> {
        let is_named = |name: &str| plan.only.iter().any(|start| name.starts_with(start));
        self.0.retain(|(name, _)| plan.only.is_empty() || is_named(name));
        let mut rounds = vec![Vec::new(); self.0.len()];
        for _ in 0..plan.rounds {
            for ((name, round), own) in self.0.iter().zip(&mut rounds) {
                own.push(round().await.with_context(|| format!("{name}, in {:?}", labels[0]))?);
            }
        }
        for (row, label) in labels.into_iter().enumerate() {
            let figures = |own: &Vec<[f64; N]>| own.iter().map(|round| round[row]).collect();
            let names = self.0.iter().map(|(name, _)| *name);
            print_row(label, better, names.zip(rounds.iter().map(figures)));
        }
        Ok(())
    }
}

fn print_row<'a>(label: &str, better: Better, systems: impl Iterator<Item = (&'a str, Vec<f64>)>) {
    let (mut cells, mut own, mut ratios) = (Vec::new(), None, Vec::new());
    for (name, mut figures) in systems {
        figures.sort_by(f64::total_cmp);
        let spread = [0, figures.len() / 2, figures.len() - 1].map(|place| figures[place]);
        let [least, median, most] = spread.map(three_digits);
        cells.push(format!("{name} {median} ({least} to {most})"));
        match (name, better) {
            ("eddy", _) => own = Some(spread[1]),
            // The relay is an upper bound and the baseline is Eddy itself, so neither is a peer.
            ("relay" | "baseline", _) => {}
            (_, Better::More) => ratios.extend(own.map(|own| own / spread[1])),
            (_, Better::Less) => ratios.extend(own.map(|own| spread[1] / own)),
        }
    }
    let ratio = ratios.into_iter().reduce(f64::min).map(three_digits).unwrap_or_default();
    println!("| {label} | {} | {ratio} |", cells.join(", "));
}

fn three_digits(figure: f64) -> String {
    format!("{figure:.*}", (2.0 - figure.log10().floor()).clamp(0.0, 6.0) as usize)
}
