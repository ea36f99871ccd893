//! The models' plots. Each is written as an SVG file, and all together as `report.html`.

use std::io;
use std::path::Path;

use super::{CacheTree, FileTrees, Level, PlanePaths, SurvivalOutcome, TopologyPaths, TreeOutcome};
use crate::report::{Chart, Drawing, Page, Point, Scale, Series, rounded, write};

impl SurvivalOutcome {
    /// Plots the distribution of lifetimes, into a folder that exists.
    pub fn write_plots(&self, folder: &Path) -> io::Result<()> {
        let points = self
            .percentiles
            .iter()
            .zip(1..)
            .map(|(&time, percent)| Point::exact(time, f64::from(percent) / 100.0));
        let x = Scale::time(self.percentiles.last().copied().unwrap_or(0.0));
        let y = Scale::up_to("Share that have left every cache".into(), 1.0, false);
        let series = vec![series("items that a cache took", 0, Drawing::Line, points)];
        write_all(
            folder,
            "How long items survive",
            [("survival", Chart::new("Survival time", x, y, series))],
        )
    }
}

impl TreeOutcome {
    /// Plots where requests end, by level and by item, into a folder that exists. `tree` is what was solved.
    pub fn write_plots(&self, tree: &CacheTree, folder: &Path) -> io::Result<()> {
        let name = |level: usize| (level + 1).to_string();
        let y = || Scale::up_to("Share of requests".into(), 1.0, false);
        let by_level = |label, style, share: fn(&Level) -> f64| {
            let points = (1..)
                .zip(&self.levels)
                .map(|(number, level)| Point::exact(number.into(), share(level)));
            series(label, style, Drawing::MarksAndLine, points)
        };
        let shares = vec![
            by_level("hit", 0, |level| level.hit),
            by_level("aggregated", 1, |level| level.aggregated),
        ];
        let x = Scale::categories(
            "Level, from the edge up".into(),
            (0..self.levels.len()).map(name).collect(),
        );
        let levels = Chart::new("Where requests end", x, y(), shares);

        let ranks =
            Vec::from_iter(tree.popularity.classes.iter().map(|class| class.first_rank as f64));
        let by_rank = self.levels.iter().enumerate().map(|(number, level)| {
            let points =
                ranks.iter().zip(&level.hit_by_class).map(|(&rank, &hit)| Point::exact(rank, hit));
            series(&format!("level {}", name(number)), number, Drawing::Line, points)
        });
        let x = Scale::fitting("Rank of the item".into(), 1.0, ranks[ranks.len() - 1]);
        let items = Chart::new("Which level answers for which item", x, y(), by_rank.collect());
        write_all(folder, "A tree of caches", [("levels", levels), ("items", items)])
    }
}

impl PlanePaths {
    /// Plots the mean distance against the locality, into a folder that exists.
    pub fn write_plots(&self, folder: &Path) -> io::Result<()> {
        const MOST_LOCALITY: f64 = 5.0;
        let localities = (0..=100).map(|step| f64::from(step) / 100.0 * MOST_LOCALITY);
        let at = |locality| {
            Some(Point::exact(locality, Self::new(locality, self.range).ok()?.mean_distance))
        };
        let curve = series(
            &format!("range {}", rounded(self.range)),
            0,
            Drawing::Line,
            localities.filter_map(at),
        );
        let x = Scale::up_to("Locality".into(), MOST_LOCALITY, false);
        let y = Scale::fitting("Radio ranges".into(), 1.0, self.range);
        let events = vec![(3.0, "above this, the mean stays finite in any network".into())];
        let chart = Chart { events, ..Chart::new("Mean distance", x, y, vec![curve]) };
        write_all(folder, "Social paths", [("distance", chart)])
    }
}

impl TopologyPaths {
    /// Plots the distribution of the links' loads, into a folder that exists.
    pub fn write_plots(&self, folder: &Path) -> io::Result<()> {
        let mut loads = Vec::from_iter(self.links.iter().map(|link| link.load));
        loads.sort_by(f64::total_cmp);
        write_all(
            folder,
            "Social paths",
            [("loads", Chart::distribution("Link load", "share of messages", &loads))],
        )
    }
}

impl FileTrees {
    /// Plots the distribution of the files' popularity, into a folder that exists.
    pub fn write_plots(&self, folder: &Path) -> io::Result<()> {
        let ascending = Vec::from_iter(self.by_file.iter().rev().copied());
        write_all(
            folder,
            "Files",
            [("downloads", Chart::distribution("Downloads of a file", "hosts", &ascending))],
        )
    }
}

fn series(
    name: &str,
    style: usize,
    drawing: Drawing,
    points: impl Iterator<Item = Point>,
) -> Series {
    Series { name: name.into(), style, drawing, points: points.collect() }
}

fn write_all<const N: usize>(
    folder: &Path,
    title: &str,
    charts: [(&str, Chart); N],
) -> io::Result<()> {
    charts
        .iter()
        .try_for_each(|(name, chart)| write(folder, &format!("{name}.svg"), chart.to_svg()))?;
    let mut page = Page::new(title);
    page.plots(charts.iter().map(|(_, chart)| chart));
    write(folder, "report.html", page.finish())
}
