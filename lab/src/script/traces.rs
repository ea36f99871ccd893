//! The lines that follow recorded contacts, positions and requests.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::time::Duration;

use eddy_client::Attributes;
use eddy_deploy::topology::Topology;
use eddy_deploy::topology::traces::{
    RequestColumns, Tracks, distinct_names, metres, read_requests,
};

use super::options::{Options, positive};
use super::words::Words;
use super::{Draft, Outcome};
use crate::step::{LinkChange, Step};
use crate::workload::{LoggedRequests, NAME, Process, TrackedClients};

impl Draft {
    /// Brings each link of a traced topology up for its contacts.
    pub(super) fn add_contacts(&mut self, topology: &Topology, end: Duration) -> Outcome {
        let Some(trace) = topology.trace() else { return Ok(()) };
        match trace.contacts.first() {
            None => self.warnings.push("the trace has no contacts".into()),
            Some(first) if first.during.start >= end => self.warnings.push(format!(
                "the script ends before the trace's first contact, which is at {:?}",
                first.during.start
            )),
            _ => {}
        }
        let contacts = trace.contacts.iter().filter(|contact| !contact.during.is_empty());
        for contact in contacts.take_while(|contact| contact.during.start < end) {
            for (time, change) in
                [(contact.during.start, LinkChange::Up), (contact.during.end, LinkChange::Down)]
            {
                // A contact at zero is under way when the brokers start.
                if !time.is_zero() && time <= end {
                    self.timeline.push(time, Step::Link(contact.link, change))?;
                }
            }
        }
        Ok(())
    }

    /// Refuses a line that would bring a link up outside its contacts.
    pub(super) fn check_links_are_free(&self) -> Outcome {
        match self.topology()?.trace() {
            Some(_) => Err("the topology's trace says when each link comes up".into()),
            None => Ok(()),
        }
    }

    pub(super) fn read_traced_roaming(
        &mut self,
        start: Duration,
        words: &mut Words<'_>,
    ) -> Outcome {
        const OPTIONS: [&str; 6] = ["trace", "range", "scale", "at", "until", "subscribe"];
        let mut options = Options::default();
        while !words.take("subscribe") {
            if words.peek().is_none() {
                return Err("write it like `roam trace FILE subscribe FILTER`".into());
            }
            options.read_one(words, &OPTIONS)?;
        }
        let filter = self.read_filter(words)?;
        let path = self.file_of(&options, "trace")?;
        let tracks = Tracks::read(&path).map_err(in_file(&path))?;
        self.warn_of_file(&path, &tracks.warnings);
        let sites = tracks.sites(self.topology()?);
        let places = self.places(&options)?;
        let sites: Vec<_> =
            places.iter().filter_map(|&broker| Some((broker, sites[broker]?))).collect();
        match places.len() - sites.len() {
            _ if sites.is_empty() => Err(
                "no broker has a place among the tracks; give them latitudes and longitudes, or use a \
                 generator such as `grid 4x4`, which is stretched over the tracks",
            )?,
            0 => {}
            placeless => {
                self.warn(format!("brokers that have no place get no clients: {placeless}"))
            }
        }
        let (range, scale) =
            (options.get("range", metres)?.unwrap_or(f64::INFINITY), scale(&options)?);
        let clients = TrackedClients { tracks, sites, range, scale, filter };
        let all = &clients.tracks.tracks;
        match all.iter().filter(|track| !clients.is_ever_in_range(track)).count() {
            0 => {}
            unseen if unseen == all.len() => Err("no track ever comes within range of a broker")?,
            unseen => self.warn(format!(
                "{unseen} of {} tracks never come within range of a broker, so no measure counts them",
                all.len()
            )),
        }
        self.add_workload(start, &options, Process::TrackedClients(clients))
    }

    pub(super) fn read_traced_requests(
        &mut self,
        start: Duration,
        words: &mut Words<'_>,
    ) -> Outcome {
        let known =
            ["trace", "time", "name", "client", "first", "wait", "reach", "scale", "at", "until"];
        let options = Options::read(words, &known)?;
        let path = self.file_of(&options, "trace")?;
        let [time, name] =
            ["time", "name"].map(|key| options.need(key, |text| Ok(text.to_owned())));
        let columns =
            RequestColumns { time: &time?, name: &name?, client: options.all("client").next() };
        let (requests, warnings) = read_requests(&path, &columns).map_err(in_file(&path))?;
        self.warn_of_file(&path, &warnings);
        let (places, request_options) = (self.places(&options)?, options.request_options()?);
        let log = LoggedRequests { requests, places, request_options, scale: scale(&options)? };
        self.add_workload(start, &options, Process::LoggedRequests(log))
    }

    /// An item for each distinct value of a column.
    pub(super) fn read_names(&mut self, options: &Options) -> Outcome<Vec<Attributes>> {
        let path = self.file_of(options, "names")?;
        let column = options.need("name", |text| Ok(text.to_owned()))?;
        let (names, warnings) = distinct_names(&path, &column).map_err(in_file(&path))?;
        self.warn_of_file(&path, &warnings);
        Ok(names.into_iter().map(|name| Attributes::new().with(NAME, name)).collect())
    }

    fn file_of(&self, options: &Options, key: &str) -> Outcome<PathBuf> {
        options.need(key, |file| Ok(self.folder.join(file)))
    }

    fn warn_of_file(&mut self, path: &Path, warnings: &[String]) {
        self.warnings.extend(warnings.iter().map(in_file(path)));
    }
}

fn scale(options: &Options) -> Outcome<f64> {
    Ok(options.get("scale", positive)?.unwrap_or(1.0))
}

fn in_file<T: Display>(path: &Path) -> impl Fn(T) -> String {
    move |text| format!("{}: {text}", path.display())
}
