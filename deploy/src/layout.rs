//! An overlay that is yet to run: a topology, and each broker's settings.

use std::collections::BTreeMap;

use eddy_broker::Settings;
use eddy_broker::settings::StoreSpec;
use eddy_client::Filter;

use crate::topology::Topology;

/// The settings that users cannot set, since they follow from the topology and from how it is run.
const RESERVED: [&str; 11] = [
    "name", "listen", "http", "insecure", "peers", "data_dir", "stores", "tls.cert", "tls.key",
    "tls.ca", "tls.crl",
];

/// A topology, with settings for its brokers. The most central broker of each part is its root.
#[derive(Clone, Debug)]
pub struct Layout {
    topology: Topology,
    pub(crate) brokers: Vec<Setup>,
    /// Whether each broker has a data folder.
    pub is_durable: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Setup {
    pub settings: Settings,
    /// The text of each key that was set.
    pub assignments: BTreeMap<String, String>,
}

const MQTT_ADDRESS: &str = "mqtt.listen";

impl Setup {
    /// The keys that were set, for a broker that has so many before it on its machine. The port of `mqtt.listen` is the
    /// first broker's, and the others take those after it.
    pub fn assignments_after(
        &self,
        earlier_brokers: usize,
    ) -> impl Iterator<Item = (&str, String)> {
        let shifted = move |address: &str| {
            let (host, port) = address.rsplit_once(':')?;
            Some(format!(
                "{host}:{}",
                port.parse::<usize>().ok().filter(|&port| port > 0)? + earlier_brokers
            ))
        };
        self.assignments.iter().map(move |(key, value)| {
            (
                key.as_str(),
                (key == MQTT_ADDRESS)
                    .then(|| shifted(value))
                    .flatten()
                    .unwrap_or_else(|| value.clone()),
            )
        })
    }
}

impl Layout {
    /// A topology with the default settings.
    pub fn new(topology: Topology) -> Self {
        let setup = |node: &crate::topology::Node| {
            let mut settings = Settings::default();
            settings.name.clone_from(&node.name);
            Setup { settings, assignments: BTreeMap::new() }
        };
        let brokers = topology.nodes().iter().map(setup).collect();
        let mut layout = Self { topology, brokers, is_durable: false };
        for (broker, zone) in layout.topology.zones.clone().iter().enumerate() {
            layout
                .set("overlay.zone", zone, &[broker])
                .expect("a generator's zones have valid names");
        }
        for centre in layout.topology.centres() {
            layout.set("overlay.priority", "1", &[centre]).expect("that is a valid setting");
        }
        layout
    }

    /// Its brokers and links.
    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    /// Sets a key at the brokers in `at`, or at all of them if that is empty.
    pub fn set(&mut self, key: &str, value: &str, at: &[usize]) -> Result<(), String> {
        if RESERVED.contains(&key) {
            return Err(format!("{key} cannot be set here, since the lab sets it for each broker"));
        }
        let chosen = self.brokers.iter_mut().enumerate();
        for (_, setup) in chosen.filter(|(broker, _)| at.is_empty() || at.contains(broker)) {
            setup.settings.set(key, value).map_err(|error| error.to_string())?;
            setup.assignments.insert(key.into(), value.into());
        }
        Ok(())
    }

    /// Sets keys at every broker, and checks that they go together.
    pub fn set_all(&mut self, assignments: &[(String, String)]) -> Result<(), String> {
        assignments.iter().try_for_each(|(key, value)| self.set(key, value, &[]))?;
        self.check()
    }

    /// Checks that each broker's settings go together.
    pub fn check(&self) -> Result<(), String> {
        let mut all = self.brokers.iter();
        all.try_for_each(|setup| setup.settings.check()).map_err(|error| error.to_string())
    }
}

/// Plumbing between Eddy's own crates. It may change in any release.
#[doc(hidden)]
impl Layout {
    pub fn settings(&self, broker: usize) -> &Settings {
        &self.brokers[broker].settings
    }

    /// Each broker's settings, in the order of the topology's nodes.
    pub fn all_settings(&self) -> impl Iterator<Item = &Settings> {
        self.brokers.iter().map(|setup| &setup.settings)
    }

    pub fn add_store(&mut self, broker: usize, filter: &Filter) {
        let spec = StoreSpec { filter: filter.text().into(), ..StoreSpec::default() };
        self.brokers[broker].settings.stores.push(spec);
    }

    pub fn name(&self, broker: usize) -> &str {
        &self.topology.nodes()[broker].name
    }

    /// The links that a broker dials, each with the neighbour at its other end. A broker dials the
    /// neighbours with lower numbers, which start before it.
    pub fn dialled_by(&self, broker: usize) -> impl Iterator<Item = (usize, usize)> {
        let earlier = self.topology.neighbours(broker).iter().filter(move |&&other| other < broker);
        earlier.filter_map(move |&other| Some((self.topology.link_between(broker, other)?, other)))
    }
}
