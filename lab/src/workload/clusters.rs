//! Requests that cluster in place and time: a Hawkes process for each topic, after algorithms 3.1
//! and 3.2 of Ali Dabirmoghaddam's dissertation (2017).
//!
//! It runs in a unit square. One side is the span of time, and the other a line of the brokers. Both
//! wrap round, so that no request is lost at an edge and the rate stays what was asked for.

use std::time::Duration;

use rand::RngExt;
use rand_distr::{Poisson, StandardNormal};

use super::demand::Popularity;
use super::{Demand, Expansion, Outcome};
use crate::step::Timeline;

#[derive(Clone, Copy)]
pub(crate) struct Clusters {
    /// The mean number of requests that each gives rise to: the localisation factor.
    pub offspring: f64,
    /// The standard deviation of their distance from it, along each side of the square.
    pub spread: f64,
}

impl Expansion<'_> {
    /// Each request's time, broker and topic.
    pub(super) fn clustered(
        &mut self,
        Clusters { offspring, spread }: Clusters,
        demand: &Demand,
        popularity: &Popularity,
        rate: f64,
    ) -> Outcome<Vec<(Duration, usize, usize)>> {
        let line = self.line_of(&demand.places);
        // A cluster has 1 / (1 - offspring) requests on average. Giving each centre a topic by
        // popularity splits one Poisson process into one for each topic.
        let centres = self.draw_count(rate * self.seconds() * (1.0 - offspring));
        let centre = |_| (self.random.random(), popularity.pick(line[0], &mut self.random));
        let mut points: Vec<([f64; 2], usize)> = (0..centres).map(centre).collect();
        let mut next = 0;
        while let Some(&(parent, topic)) = points.get(next) {
            Timeline::check_count(points.len() as f64)?;
            for _ in 0..self.draw_count(offspring) {
                let near = |at: f64| at + spread * self.random.sample::<f64, _>(StandardNormal);
                points.push((parent.map(near).map(|at| at.rem_euclid(1.0)), topic));
            }
            next += 1;
        }
        let request = |([when, place], topic): ([f64; 2], usize)| {
            let time = self.span.start + (self.span.end - self.span.start).mul_f64(when);
            (time, line[(place * line.len() as f64) as usize % line.len()], topic)
        };
        Ok(points.into_iter().map(request).collect())
    }

    fn draw_count(&mut self, mean: f64) -> usize {
        Poisson::new(mean).map_or(0, |poisson| self.random.sample::<f64, _>(poisson) as usize)
    }

    /// Brokers in the order of a depth-first walk, in which those next to each other are mostly
    /// neighbours.
    fn line_of(&self, places: &[usize]) -> Vec<usize> {
        let mut is_seen = vec![false; self.topology.nodes().len()];
        let (mut line, mut stack) = (Vec::new(), Vec::from_iter(places.iter().rev().copied()));
        while let Some(broker) = stack.pop() {
            if !std::mem::replace(&mut is_seen[broker], true) {
                line.extend(places.binary_search(&broker).map(|_| broker));
                stack.extend(self.topology.neighbours(broker).iter().rev());
            }
        }
        line
    }
}
