//! The first part of `up`: hosts get the build, do all that needs no restart, and say what does.

use futures_util::{StreamExt, stream};

use super::health::running;
use super::operations::{names, outcomes};
use super::ssh::{AgentError, CONCURRENT_HOSTS, Program};
use super::{Deployment, Outcome};
use crate::agent_protocol::{AgentRequest, Change, Staged};
use crate::error::DeployError;
use crate::hosts::Host;

/// One step of a rolling restart. `host` lists only the brokers that `request` restarts.
pub(super) struct Step {
    pub host: Host,
    pub request: AgentRequest,
}

/// What is left to do once hosts have done all that needs no restart.
#[derive(Default)]
pub(super) struct Plan {
    pub outcomes: Vec<Outcome<Change>>,
    pub steps: Vec<Step>,
    /// Brokers that failed on hosts that answered.
    pub failed: Vec<String>,
    pub has_new_ports: bool,
    pub warnings: Vec<String>,
}

impl Deployment {
    pub(super) async fn stage(&self, program: &Program) -> Result<Plan, DeployError> {
        let hosts = self.active_hosts()?;
        let mut staging = stream::iter(&hosts)
            .map(|host| self.stage_host(host, program))
            .buffered(CONCURRENT_HOSTS);
        // Bad files must be found before any host is changed.
        hosts.iter().try_for_each(|host| self.files_on(host).map(drop))?;
        let mut plan = Plan::default();
        while let Some(of_host) = staging.next().await {
            let Plan { outcomes, steps, failed, has_new_ports, warnings } = of_host?;
            plan.outcomes.extend(outcomes);
            plan.steps.extend(steps);
            plan.failed.extend(failed);
            plan.warnings.extend(warnings);
            plan.has_new_ports |= has_new_ports;
        }
        Ok(plan)
    }

    async fn stage_host(&self, host: &Host, program: &Program) -> Result<Plan, DeployError> {
        let mut plan = Plan::default();
        if host.brokers.is_empty() {
            plan.outcomes = self.stop_host(host, false).await;
            return Ok(plan);
        }
        let request = AgentRequest::Stage(self.files_on(host)?);
        let answers = match self.answer(host, Some(program), &request).await {
            Err(AgentError::UnknownRequest) => {
                return self.stage_with_first_release(host, program).await;
            }
            answers => answers,
        };
        let has_answered = answers.is_ok();
        for outcome in outcomes::<Staged>(host, answers) {
            let placed = outcome.broker.as_ref().expect("the host has brokers");
            match &outcome.result {
                Ok(Staged::Done(_)) => {}
                Ok(Staged::NeedsRestart { has_new_ports }) => {
                    plan.has_new_ports |= has_new_ports;
                    let request = AgentRequest::Restart(self.files_of(placed)?);
                    plan.steps.push(Step { host: host.with_only(placed), request });
                }
                Err(_) => plan.failed.extend(has_answered.then(|| placed.name.clone())),
            }
            plan.outcomes.push(outcome.map(Staged::change));
        }
        Ok(plan)
    }

    /// The first release's agent can only bring a whole host up to date, so that is one step.
    async fn stage_with_first_release(
        &self,
        host: &Host,
        program: &Program,
    ) -> Result<Plan, DeployError> {
        let ignored =
            || format!("the build for {host} ignores revocations, and lets revoked peers in");
        let warnings = Vec::from_iter((!self.revocations()?.is_empty()).then(ignored));
        let step = Step { host: host.clone(), request: AgentRequest::Up(self.files_on(host)?) };
        let statuses = self.statuses_of(&names(host).collect()).await?;
        if statuses.values().any(Result::is_ok) {
            return Ok(Plan {
                outcomes: postponed(host),
                steps: vec![step],
                warnings,
                ..Plan::default()
            });
        }
        let outcomes = self.take_step(&step, Some(program)).await;
        let started = running(&outcomes);
        let failed = names(host).filter(|name| !started.contains(name)).collect();
        Ok(Plan { outcomes, failed, warnings, ..Plan::default() })
    }

    pub(super) async fn take_step(
        &self,
        step: &Step,
        program: Option<&Program>,
    ) -> Vec<Outcome<Change>> {
        outcomes(&step.host, self.answer(&step.host, program, &step.request).await)
    }
}

pub(super) fn postponed(host: &Host) -> Vec<Outcome<Change>> {
    outcomes(host, Ok(vec![Ok(Change::Postponed); host.brokers.len()]))
}
