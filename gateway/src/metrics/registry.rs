//! Collecting the samples of one scrape, and writing them out.

use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};

/// The values of one metric, each with those of its labels.
type Samples<'a> = Vec<(Vec<&'a str>, f64)>;

#[derive(Default)]
pub(super) struct Metrics(Registry);

impl Metrics {
    /// A name that ends in `_total` is a counter's, and any other a gauge's.
    pub fn add(&self, name: &str, help: &str, labels: &[&str], samples: Samples<'_>) {
        let options = Opts::new(name, help).namespace("eddy");
        let registered = if name.ends_with("_total") {
            CounterVec::new(options, labels).and_then(|all| {
                samples.iter().for_each(|(labels, n)| all.with_label_values(labels).inc_by(*n));
                self.0.register(Box::new(all))
            })
        } else {
            GaugeVec::new(options, labels).and_then(|all| {
                samples.iter().for_each(|(labels, n)| all.with_label_values(labels).set(*n));
                self.0.register(Box::new(all))
            })
        };
        registered.expect("the names are valid and differ");
    }

    pub fn one(&self, name: &str, value: impl TryInto<u64>, help: &str) {
        self.add(name, help, &[], vec![(vec![], value.try_into().unwrap_or(u64::MAX) as f64)]);
    }

    pub fn into_text(self) -> String {
        TextEncoder::new().encode_to_string(&self.0.gather()).expect("every family has a sample")
    }
}
