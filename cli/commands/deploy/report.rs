//! Printing what became of each broker.

use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use eddy_client::status::Status;
use eddy_deploy::Change;
use eddy_deploy::internal::date_of;
use serde_json::{Value as Json, json};

use crate::outcome::{Outcome, Stop};
use crate::output::Printer;
use crate::terminal::{Escaped, count, note, table};

/// A certificate that expires within this time is warned of.
const WARNING_PERIOD: Duration = Duration::from_secs(30 * 24 * 60 * 60);

type Outcomes<T> = [eddy_deploy::Outcome<T>];

/// Each function fails if any broker has.
pub struct Report {
    pub is_json: bool,
}

impl Report {
    pub fn changes(&self, outcomes: &Outcomes<Change>) -> Outcome {
        self.print(outcomes, |change| json!({"change": change}), ToString::to_string)
    }

    pub fn statuses(&self, outcomes: &Outcomes<(Status, Option<SystemTime>)>) -> Outcome {
        let fields = |(status, expires): &(Status, Option<SystemTime>)| {
            let expires = expires.map(|end| humantime::format_rfc3339_seconds(end).to_string());
            json!({"status": status, "certificate_expires": expires})
        };
        let printed = self.print(outcomes, fields, summarise);
        for (status, expires) in outcomes.iter().flat_map(|one| &one.result) {
            if let Some(end) = expires.filter(|end| *end < SystemTime::now() + WARNING_PERIOD) {
                note(format_args!(
                    "warning: the certificate of {} expires on {}; run `eddy deploy renew`",
                    status.name,
                    date_of(end)
                ));
            }
        }
        printed
    }

    pub fn logs(&self, logs: &Outcomes<String>) -> Outcome {
        if self.is_json {
            return self.print(logs, |log| json!({"log": log}), String::clone);
        }
        let mut out = io::stdout().lock();
        for (broker, log) in
            logs.iter().filter_map(|one| one.broker.as_ref().zip(one.result.as_ref().ok()))
        {
            log.lines().try_for_each(|line| {
                writeln!(out, "{}: {}", Escaped(&broker.name), Escaped(line))
            })?;
        }
        report_failures(logs)
    }

    /// `fields` gives the JSON object that is merged into a broker's line.
    fn print<T>(
        &self,
        outcomes: &Outcomes<T>,
        fields: fn(&T) -> Json,
        show: fn(&T) -> String,
    ) -> Outcome {
        let mut rows = vec![["broker", "host", "address", "state"].map(String::from)];
        let mut printer = Printer::new(true);
        for eddy_deploy::Outcome { host, broker, result, .. } in outcomes {
            let name = broker.as_ref().map(|broker| broker.name.clone());
            let address = broker.as_ref().map(|broker| host.address_of(broker));
            let mut line = json!({"name": name, "host": host.to_string(), "address": address});
            if let Json::Object(more) =
                result.as_ref().map_or_else(|cause| json!({"error": cause}), fields)
            {
                more.into_iter().for_each(|(key, value)| line[key] = value);
            }
            if self.is_json {
                printer.json_line(&line)?;
            }
            let state = result.as_ref().map_or("failed".into(), show);
            rows.push([
                name.unwrap_or_default(),
                host.to_string(),
                address.unwrap_or_default(),
                state,
            ]);
        }
        if self.is_json { printer.flush() } else { table(&mut io::stdout().lock(), &rows) }?;
        report_failures(outcomes)
    }
}

fn report_failures<T>(outcomes: &Outcomes<T>) -> Outcome {
    let failures = outcomes.iter().filter_map(|one| {
        let name = one.broker.as_ref().map_or("former brokers", |broker| &broker.name);
        Some(format!("{name} on {}: {}", one.host, one.result.as_ref().err()?))
    });
    let failures = Vec::from_iter(failures);
    if failures.is_empty() { Ok(()) } else { Err(Stop::failed(failures.join("\nerror: "))) }
}

fn summarise((status, expires): &(Status, Option<SystemTime>)) -> String {
    let up = status.links.iter().filter(|link| link.up).count();
    format!(
        "up {}, reaches {}, {up} of {} up, {}, {} accepted{}",
        humantime::format_duration(Duration::from_secs(status.uptime_seconds)),
        count(status.brokers.len(), "broker"),
        count(status.links.len(), "link"),
        count(status.sessions.attached, "client"),
        count(status.items_accepted, "item"),
        expires.map(|end| format!(", certificate until {}", date_of(end))).unwrap_or_default(),
    )
}
