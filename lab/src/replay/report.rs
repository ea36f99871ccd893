//! The report of one replay.

use std::io;
use std::path::Path;
use std::time::Duration;

use eddy_client::Source;

use super::Replay;
use super::measures::distributions;
use crate::client::Arrival;
use crate::report::{Chart, Drawing, News, Page, Point, Scale, Series, Sheet, rounded, write};
use crate::script::Script;
use crate::step::{BrokerChange, LinkChange, Step};

/// A page with more plots or rows than these is of no use. The CSV and JSON files have them all.
const MOST_PLOTS: usize = 40;
const MOST_ROWS: usize = 200;

/// Marks that are nearer than this share of the plot would hide each other.
const LEAST_SPACING: f64 = 0.004;

const SOURCES: [(Source, &str); 5] = [
    (Source::Live, "live"),
    (Source::Buffer, "buffer"),
    (Source::Journal, "journal"),
    (Source::Cache, "cache"),
    (Source::Store, "store"),
];

/// One client's deliveries and gaps, in the order of their times.
#[derive(Clone, Default)]
struct Received {
    arrivals: Vec<Arrival>,
    gaps: Vec<Duration>,
}

impl Replay {
    /// Writes `report.html`, `summary.json`, `deliveries.csv` and a plot of each distribution into a
    /// folder that exists.
    pub fn write_report(&self, script: &Script, folder: &Path) -> io::Result<()> {
        let received = self.received();
        write(folder, "summary.json", serde_json::to_string_pretty(&self.summary)? + "\n")?;
        write(folder, "deliveries.csv", self.sheet(script, &received))?;
        let mut charts = Vec::new();
        for (name, title, unit, values) in distributions(&self.record, self.zero + script.warmup) {
            if !values.is_empty() {
                let chart = Chart::distribution(title, unit, &values);
                write(folder, &format!("distribution-{name}.svg"), chart.to_svg())?;
                charts.push(chart);
            }
        }
        write(folder, "report.html", self.page(script, &received, &charts))
    }

    fn received(&self) -> Vec<Received> {
        let mut all = vec![Received::default(); self.record.clients.len()];
        for subscription in &self.record.subscriptions {
            all[subscription.client].arrivals.extend(&subscription.arrivals);
            all[subscription.client].gaps.extend(subscription.gaps.iter().map(|gap| gap.at));
        }
        for request in &self.record.requests {
            all[request.client].arrivals.extend(&request.arrivals);
        }
        all.iter_mut().for_each(|own| own.arrivals.sort_by_key(|arrival| arrival.at));
        all
    }

    fn seconds(&self, time: Duration) -> f64 {
        time.saturating_sub(self.zero).as_secs_f64()
    }

    fn sheet(&self, script: &Script, received: &[Received]) -> Vec<u8> {
        let mut sheet =
            Sheet::new(["client", "time_s", "item", "published_s", "source", "hops", "broker"]);
        let seconds = |time| format!("{:.6}", self.seconds(time));
        for (client, own) in script.clients.iter().zip(received) {
            for &Arrival { id, at, source, hops, broker } in &own.arrivals {
                let published =
                    self.record.item(id).map(|item| seconds(item.at)).unwrap_or_default();
                let source =
                    SOURCES.iter().find(|(known, _)| *known == source).map_or("", |(_, name)| name);
                let (at, id, hops) = (seconds(at), id.to_string(), hops.to_string());
                sheet.row([
                    client,
                    &at,
                    &id,
                    &published,
                    source,
                    &hops,
                    script.layout.name(broker),
                ]);
            }
        }
        sheet.finish()
    }

    fn page(&self, script: &Script, received: &[Received], distributions: &[Chart]) -> String {
        let (summary, name) = (&self.summary, script.file.file_name().unwrap_or_default());
        let mut page = Page::new(&format!("Replay of {}", name.display()));
        page.paragraph(&format!("{}.", summary.headline()));
        if !summary.variables.is_empty() {
            let values = summary.variables.iter().map(|(name, value)| format!("{name} = {value}"));
            page.paragraph(&format!("It ran with {}.", Vec::from_iter(values).join(", ")));
        }
        let news = match (summary.promise_kept, summary.verdict.gaps) {
            (true, 0) => News::Good,
            (true, _) => News::Mixed,
            (false, _) => News::Bad,
        };
        page.banner(news, &summary.conclusion());
        let problems =
            summary.verdict.breaches.iter().chain(script.warnings()).chain(&summary.warnings);
        problems.for_each(|problem| page.banner(News::Bad, problem));

        page.heading("Deliveries over time");
        let plotted = || {
            (0..received.len()).filter(|&c| received[c].arrivals.len() + received[c].gaps.len() > 0)
        };
        let latest = received.iter().filter_map(|own| Some(self.seconds(own.arrivals.last()?.at)));
        let (x, events) = (Scale::time(latest.fold(summary.duration_s, f64::max)), faults(script));
        let chart = |client: usize| Chart {
            events: events.clone(),
            ..self.chart(&script.clients[client], client, &received[client], x.clone())
        };
        page.plots(&Vec::from_iter(plotted().take(MOST_PLOTS).map(chart)));
        match plotted().count() {
            0 => page.paragraph("No client received anything."),
            count if count > MOST_PLOTS => page.paragraph(&format!(
                "These are the first {MOST_PLOTS} of {count} clients. All are in deliveries.csv."
            )),
            _ => {}
        }
        if !distributions.is_empty() {
            page.heading("Distributions");
            page.plots(distributions);
        }
        self.add_tables(&mut page);
        page.heading("Script");
        page.listing(&script.text);
        page.finish()
    }

    fn add_tables(&self, page: &mut Page) {
        let summary = &self.summary;
        page.heading("Counts");
        page.table(
            1,
            &["", "Count"],
            summary.counts().map(|(label, count)| vec![label.into(), count.to_string()]),
        );
        page.heading("Measures");
        let measures =
            summary.measures.iter().filter_map(|(measure, value)| Some((measure, (*value)?)));
        page.table(
            1,
            &["Measure", "Value"],
            measures.map(|(measure, value)| vec![measure.label(), rounded(value)]),
        );

        let clients = summary.clients.iter().map(|(name, own)| {
            row([name], [own.published, own.received, own.responses, own.gaps, own.hand_overs])
        });
        let header =
            ["Client", "Published", "Received", "Of those, by request", "Gaps", "Hand-overs"];
        page.folded(&title("Clients", clients.len()), |page| {
            page.table(1, &header, clients.take(MOST_ROWS))
        });
        let mut links = Vec::from_iter(&summary.links);
        links.sort_by_key(|link| std::cmp::Reverse(link.items + link.responses + link.repairs));
        let links =
            links.iter().map(|link| row(&link.between, [link.items, link.responses, link.repairs]));
        let header = ["Between", "And", "Live items", "Responses", "Repairs"];
        page.folded(&title("Links, busiest first", links.len()), |page| {
            page.table(2, &header, links.take(MOST_ROWS))
        });
    }

    /// Items received against time, as in figure 5.19 of the thesis.
    fn chart(&self, name: &str, client: usize, own: &Received, x: Scale) -> Chart {
        let y = Scale::up_to("Items received so far".into(), own.arrivals.len() as f64, true);
        let point = |at, count: usize| Point::exact(self.seconds(at), count as f64);
        let from = |source| {
            let numbered =
                own.arrivals.iter().zip(1..).filter(|(arrival, _)| arrival.source == source);
            numbered.map(|(arrival, count)| point(arrival.at, count)).collect()
        };
        let gaps = own
            .gaps
            .iter()
            .map(|&at| point(at, own.arrivals.partition_point(|arrival| arrival.at < at)));
        let all = SOURCES
            .iter()
            .map(|&(source, name)| (name, from(source)))
            .chain([("gap", gaps.collect())]);
        let series = all.zip([0, 1, 2, 4, 5, 3]).filter_map(
            |((name, mut points), style): ((_, Vec<_>), _)| {
                points.dedup_by(|next, kept| {
                    (x.share(next.x) - x.share(kept.x)).abs() + y.share(next.y) - y.share(kept.y)
                        < LEAST_SPACING
                });
                (!points.is_empty()).then(|| Series {
                    name: name.into(),
                    style,
                    drawing: Drawing::Marks,
                    points,
                })
            },
        );
        let absences = self.record.clients[client].absences();
        let absences =
            Vec::from_iter(absences.map(|away| self.seconds(away.start)..self.seconds(away.end)));
        let shaded = (!absences.is_empty()).then_some(("without a broker", absences));
        let series = series.collect();
        Chart { shaded, ..Chart::new(name, x, y, series) }
    }
}

/// When links and brokers fail and recover, in seconds. A trace's contacts are not faults.
fn faults(script: &Script) -> Vec<(f64, String)> {
    let describe = |step: &Step| match *step {
        Step::Link(link, change) if script.topology().trace().is_none() => {
            let [one, other] =
                script.topology().links()[link].ends.map(|end| script.layout.name(end));
            let what = match change {
                LinkChange::Down => "down",
                LinkChange::Silent => "silent",
                LinkChange::Up => "up",
                _ => return None,
            };
            Some(format!("link {one} {other} {what}"))
        }
        Step::Broker(broker, change) => {
            let what = match change {
                BrokerChange::Crash => "crash",
                BrokerChange::Stop => "stop",
                BrokerChange::Start => "start",
            };
            Some(format!("broker {} {what}", script.layout.name(broker)))
        }
        _ => None,
    };
    script
        .steps
        .iter()
        .filter_map(|(time, step)| Some((time.as_secs_f64(), describe(step)?)))
        .collect()
}

fn row<'a>(
    names: impl IntoIterator<Item = &'a String>,
    counts: impl IntoIterator<Item = u64>,
) -> Vec<String> {
    names.into_iter().cloned().chain(counts.into_iter().map(|count| count.to_string())).collect()
}

fn title(what: &str, count: usize) -> String {
    match count > MOST_ROWS {
        true => format!("{what} ({MOST_ROWS} of {count}; all are in summary.json)"),
        false => format!("{what} ({count})"),
    }
}
