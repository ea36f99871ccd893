//! Restarting brokers one at a time, and stopping at the first that does not come back.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::{StreamExt, stream};

use super::health::running;
use super::operations::names;
use super::rejoin::Baseline;
use super::ssh::{CONCURRENT_HOSTS, Program};
use super::staging::{Plan, Step, postponed};
use super::{Deployment, Outcome};
use crate::agent_protocol::{AgentRequest, BrokerFiles, Change};
use crate::error::DeployError;
use crate::hosts::{Host, Placed};

/// How running brokers are restarted.
pub struct Restarts<'a> {
    /// Whether to restart them all together, and not wait for each.
    pub all_at_once: bool,
    /// How long a restarted broker has to rejoin.
    pub timeout: Duration,
    /// Is told what happens, as it happens.
    pub report: &'a dyn Fn(Progress),
}

/// What happens during restarts.
pub enum Progress {
    /// These brokers are about to restart.
    Restarting {
        /// Their names.
        brokers: String,
        /// The number of this step, from 1.
        step: usize,
        /// How many steps there are.
        steps: usize,
    },
    /// Something that the user should know.
    Warning(String),
}

/// The result of restarts.
pub struct Rollout {
    /// What became of each broker.
    pub outcomes: Vec<Outcome<Change>>,
    /// Why the brokers that are `Postponed` were not restarted.
    pub halted: Option<String>,
}

/// Plumbing between Eddy's own crates. It may change in any release.
#[doc(hidden)]
impl Deployment {
    /// Like [`up`](Self::up), but running brokers restart as `restarts` says.
    pub async fn roll_up(
        &mut self,
        program: &Program,
        restarts: &Restarts<'_>,
    ) -> Result<Rollout, DeployError> {
        let Plan { mut outcomes, steps, failed, has_new_ports, warnings } =
            self.stage(program).await?;
        warnings.into_iter().map(Progress::Warning).for_each(restarts.report);
        self.forget_cleared_hosts(&outcomes)?;
        if steps.is_empty() {
            return Ok(Rollout { outcomes, halted: None });
        }
        if restarts.all_at_once || has_new_ports {
            if !restarts.all_at_once {
                let warning = "the ports change, so the brokers restart all at once";
                (restarts.report)(Progress::Warning(warning.into()));
            }
            let restarting = steps.iter().flat_map(|step| names(&step.host)).collect();
            warn_of_losses(&steps, &Baseline::new(self.statuses_of(&restarting).await?), restarts);
            self.up(program).await?.into_iter().for_each(|new| update(&mut outcomes, new));
            return Ok(Rollout { outcomes, halted: None });
        }
        // Nothing is restarted while an upgraded broker has failed or is cut off. Otherwise each repeat of `up` would break one more.
        if !failed.is_empty() {
            let halted =
                format!("no running broker was restarted, since {} failed", failed.join(", "));
            return Ok(Rollout { outcomes, halted: Some(halted) });
        }
        let baseline =
            Baseline::new(self.await_links_among(&running(&outcomes), restarts.timeout).await?.1);
        let current = outcomes
            .iter()
            .filter(|one| one.result.as_ref().is_ok_and(|change| *change != Change::Postponed));
        if let Some(fault) =
            current.flat_map(|one| &one.broker).find_map(|one| baseline.isolation(one))
        {
            let halted = format!("no running broker was restarted, since {fault}");
            return Ok(Rollout { outcomes, halted: Some(halted) });
        }
        self.take_steps(steps, Some(program), &baseline, outcomes, restarts).await
    }

    /// Restarts these brokers, or with none named them all, with the build and files that their hosts have.
    pub async fn restart(
        &self,
        brokers: &[String],
        restarts: &Restarts<'_>,
    ) -> Result<Rollout, DeployError> {
        self.check_names(brokers)?;
        if let Some(name) = self.revoked()?.iter().find(|name| brokers.contains(name)) {
            return Err(DeployError(format!("{name} is revoked; `eddy deploy renew` it first")));
        }
        let hosts = self.hosts_of(|one| brokers.is_empty() || brokers.contains(&one.name))?;
        let step = |host: &Host, placed: &Placed| {
            let files = BrokerFiles { folder: placed.folder.clone(), files: BTreeMap::new() };
            Step { host: host.with_only(placed), request: AgentRequest::Restart(files) }
        };
        let mut steps = Vec::from_iter(
            hosts.iter().flat_map(|host| host.brokers.iter().map(move |placed| step(host, placed))),
        );
        let mut all = Vec::from_iter(steps.iter().flat_map(|step| postponed(&step.host)));
        let everybody = self.brokers().map(|(_, placed)| placed.name.clone()).collect();
        let baseline = Baseline::new(self.statuses_of(&everybody).await?);
        if restarts.all_at_once {
            warn_of_losses(&steps, &baseline, restarts);
            let requests = steps.iter().map(|step| self.take_step(step, None));
            let done = stream::iter(requests).buffered(CONCURRENT_HOSTS).concat().await;
            done.into_iter().for_each(|new| update(&mut all, new));
            return Ok(Rollout { outcomes: all, halted: None });
        }
        // Those that do not answer go first, so that no working broker stops while they are down.
        steps.sort_by_key(|step| names(&step.host).all(|name| baseline.get(&name).is_some()));
        self.take_steps(steps, None, &baseline, all, restarts).await
    }
}

impl Deployment {
    async fn take_steps(
        &self,
        steps: Vec<Step>,
        program: Option<&Program>,
        baseline: &Baseline,
        mut outcomes: Vec<Outcome<Change>>,
        restarts: &Restarts<'_>,
    ) -> Result<Rollout, DeployError> {
        let recover = async |restarted: &[Placed], earlier: BTreeSet<String>| {
            let watched = &baseline.to_watch(restarted) | &earlier;
            let faults = |now: &_| baseline.faults(restarted, now);
            let (faults, _) = self.watch(&watched, restarts.timeout, faults).await?;
            Ok::<_, DeployError>((!faults.is_empty()).then(|| faults.join("; ")))
        };
        // Even the first restart waits for stores to finish filling, since one that is cut short reports a gap.
        if let Some(faults) = recover(&[], BTreeSet::new()).await? {
            let halted = format!("no running broker was restarted, since {faults}");
            return Ok(Rollout { outcomes, halted: Some(halted) });
        }
        warn_of_losses(&steps, baseline, restarts);
        let mut previous = BTreeSet::new();
        for (step, number) in steps.iter().zip(1..) {
            let own = BTreeSet::from_iter(names(&step.host));
            let brokers = Vec::from_iter(own.clone()).join(", ");
            let halted = Some(format!("the restarts stopped at {brokers}"));
            (restarts.report)(Progress::Restarting { brokers, step: number, steps: steps.len() });
            let mut done = self.take_step(step, program).await;
            // The previous broker is watched again, in case it failed soon after it had rejoined.
            if running(&done) == own
                && let Some(faults) = recover(&step.host.brokers, previous).await?
            {
                let time = humantime::format_duration(restarts.timeout);
                let cause = format!("it restarted, but {time} later {faults}");
                done.iter_mut().for_each(|one| one.result = Err(cause.clone()));
            }
            previous = running(&done);
            done.into_iter().for_each(|new| update(&mut outcomes, new));
            if previous != own {
                return Ok(Rollout { outcomes, halted });
            }
        }
        Ok(Rollout { outcomes, halted: None })
    }
}

/// Replaces a broker's outcome with a later one, unless that would hide a change made earlier.
fn update(all: &mut [Outcome<Change>], new: Outcome<Change>) {
    if let Some(old) = all.iter_mut().find(|old| old.broker.is_some() && old.broker == new.broker)
        && (new.result != Ok(Change::Unchanged)
            || matches!(old.result, Ok(Change::Postponed) | Err(_)))
    {
        old.result = new.result;
    }
}

fn warn_of_losses(steps: &[Step], baseline: &Baseline, restarts: &Restarts<'_>) {
    let restarting = steps.iter().flat_map(|step| names(&step.host));
    let in_memory = restarting.filter(|name| baseline.get(name).is_some_and(|one| !one.durable));
    let in_memory = Vec::from_iter(in_memory);
    if !in_memory.is_empty() {
        (restarts.report)(Progress::Warning(format!(
            "there is no data folder at {}, so a restart loses the stores, journal and sessions \
             there, and subscribers may get a gap; --durable gives every broker one",
            in_memory.join(", ")
        )));
    }
}
