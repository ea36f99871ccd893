//! Anonymous publishers, subscribers and requesters. Those at one broker share one client.

use std::time::Duration;

use eddy_client::Attributes;
use rand::seq::IndexedRandom;

use super::{Clusters, Demand, Expansion, Outcome, TOPIC};
use crate::client::{Call, RequestOptions};
use crate::step::{Payload, Step, Timeline};

/// A shared client's name is this, and then its broker's name.
pub(crate) const SHARED_CLIENT_PREFIX: char = '@';

impl Expansion<'_> {
    pub(super) fn publishers(&mut self, demand: &Demand, rate: f64, payload: &Payload) -> Outcome {
        let popularity = demand.draw(self.topology, &mut self.random);
        for (time, broker) in self.arrivals(demand, rate)? {
            let topic = popularity.pick(broker, &mut self.random) as i64;
            self.arrive(time, broker, payload.publish(Attributes::new().with(TOPIC, topic)))?;
        }
        Ok(())
    }

    pub(super) fn subscribers(
        &mut self,
        demand: &Demand,
        intensity: f64,
        stay: Duration,
        request_options: Option<RequestOptions>,
    ) -> Outcome {
        let (mut popularity, stay) =
            (demand.draw(self.topology, &mut self.random), stay.as_secs_f64());
        for &broker in &demand.places {
            for time in self.poisson(intensity / stay * popularity.total_weight(broker))? {
                let filter = popularity.filter(popularity.pick(broker, &mut self.random));
                let leaves = self.after(time, stay);
                if self.arrive(time, broker, Call::Subscribe(filter.clone()))? {
                    if let Some(request_options) = request_options {
                        self.arrive(time, broker, Call::Request(filter.clone(), request_options))?;
                    }
                    self.call_shared_client(leaves, broker, Call::Unsubscribe(Some(filter)))?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn requests(
        &mut self,
        demand: &Demand,
        rate: f64,
        request_options: RequestOptions,
        clusters: Option<Clusters>,
    ) -> Outcome {
        let mut popularity = demand.draw(self.topology, &mut self.random);
        let requests = match clusters {
            Some(clusters) => {
                Timeline::check_count(rate * self.seconds())?;
                self.clustered(clusters, demand, &popularity, rate)?
            }
            None => (self.arrivals(demand, rate)?.into_iter())
                .map(|(time, broker)| (time, broker, popularity.pick(broker, &mut self.random)))
                .collect(),
        };
        for (time, broker, topic) in requests {
            self.arrive(time, broker, Call::Request(popularity.filter(topic), request_options))?;
        }
        Ok(())
    }

    /// A Poisson process that is spread evenly over the places of a demand.
    fn arrivals(&mut self, demand: &Demand, rate: f64) -> Outcome<Vec<(Duration, usize)>> {
        let times = self.poisson(rate)?.into_iter();
        Ok(times
            .filter_map(|time| Some((time, *demand.places.choose(&mut self.random)?)))
            .collect())
    }

    /// Adds a call, unless its broker is down at that time. Returns whether it was added.
    pub(super) fn arrive(&mut self, time: Duration, broker: usize, call: Call) -> Outcome<bool> {
        let is_up = self.outages.is_up(broker, time);
        if is_up {
            self.call_shared_client(time, broker, call)?;
        }
        Ok(is_up)
    }

    fn call_shared_client(&mut self, time: Duration, broker: usize, call: Call) -> Outcome {
        let name = format!("{SHARED_CLIENT_PREFIX}{}", self.topology.nodes()[broker].name);
        let (client, is_new) = self.timeline.client(name);
        if is_new {
            self.timeline.push(Duration::ZERO, Step::Client(client, Call::Attach(vec![broker])))?;
        }
        self.timeline.push(time, Step::Client(client, call))
    }
}
