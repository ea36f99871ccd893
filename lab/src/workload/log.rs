//! Requests that follow a log.

use std::collections::HashMap;

use eddy_client::attr;
use eddy_deploy::topology::traces::Request;
use rand::RngExt;

use super::{Expansion, Outcome, scaled};
use crate::client::{Call, RequestOptions};

/// The attribute that a logged request asks by.
pub(crate) const NAME: &str = "name";

pub(crate) struct LoggedRequests {
    /// In the order of time.
    pub requests: Vec<Request>,
    pub places: Vec<usize>,
    pub request_options: RequestOptions,
    pub scale: f64,
}

impl Expansion<'_> {
    /// Each of the log's clients keeps to one random broker. A row without a client goes to any.
    pub(super) fn follow_log(&mut self, log: &LoggedRequests) -> Outcome {
        let (mut homes, mut filters) = (HashMap::new(), HashMap::new());
        for Request { time, name, client } in &log.requests {
            let time = self.span.start.saturating_add(scaled(*time, log.scale));
            if time > self.span.end {
                break;
            }
            let mut any = || log.places[self.random.random_range(0..log.places.len())];
            let broker = match client {
                Some(client) => *homes.entry(client).or_insert_with(any),
                None => any(),
            };
            let filter =
                filters.entry(name).or_insert_with(|| attr(NAME).eq(name.as_str())).clone();
            self.arrive(time, broker, Call::Request(filter, log.request_options))?;
        }
        Ok(())
    }
}
