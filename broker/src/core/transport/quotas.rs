//! The limits on a user, over all its tokens, connections and detached sessions at this broker.

use std::collections::BTreeMap;

use eddy_protocol::Refusal;

use super::Transport;
use crate::core::context::Context;
use crate::core::ids::ConnectionId;
use crate::settings::{LimitSettings, User};

#[derive(Clone, Copy)]
pub enum Quota {
    Connections,
    Subscriptions,
    FilterBytes,
    Requests,
}

impl Quota {
    /// Its key in the settings, and its value.
    fn limit(self, limits: &LimitSettings) -> (&'static str, Option<usize>) {
        match self {
            Self::Connections => ("limits.user_connections", limits.user_connections),
            Self::Subscriptions => ("limits.user_subscriptions", limits.user_subscriptions),
            Self::FilterBytes => ("limits.user_filter_total", limits.user_filter_total_bytes),
            Self::Requests => ("limits.user_requests", limits.user_requests),
        }
    }
}

/// What each user has of each quota, by name.
#[derive(Default)]
pub struct Usage(BTreeMap<String, [usize; 4]>);

impl Usage {
    pub fn check(
        &self,
        limits: &LimitSettings,
        user: Option<&User>,
        quota: Quota,
        more: usize,
    ) -> Result<(), String> {
        let (Some(User { name, .. }), (key, Some(limit))) = (user, quota.limit(limits)) else {
            return Ok(());
        };
        match self.0.get(name).map_or(0, |used| used[quota as usize]) + more <= limit {
            true => Ok(()),
            false => {
                Err(format!("the user {name} would exceed its {key} of {limit} at this broker"))
            }
        }
    }

    pub fn add(&mut self, user: Option<&User>, quota: Quota, amount: usize) {
        if let Some(user) = user {
            self.0.entry(user.name.clone()).or_default()[quota as usize] += amount;
        }
    }

    pub fn remove(&mut self, user: Option<&User>, quota: Quota, amount: usize) {
        if let Some((user, used)) = user.and_then(|user| Some((user, self.0.get_mut(&user.name)?)))
        {
            used[quota as usize] -= amount;
            if *used == [0; 4] {
                self.0.remove(&user.name);
            }
        }
    }
}

impl Transport {
    /// Checks that a connection's user may have so much more, and counts the refusal if not.
    pub fn check_quota(
        &mut self,
        context: &Context,
        id: ConnectionId,
        quota: Quota,
        more: usize,
    ) -> Result<(), String> {
        let checked = self.usage.check(&context.settings.limits, self.user(id), quota, more);
        checked.map_err(|reason| self.refuse(context.now.moment, id, Refusal::Limit, reason))
    }

    pub fn take_quota(&mut self, user: Option<&User>, quota: Quota, amount: usize) {
        self.usage.add(user, quota, amount);
    }

    pub fn return_quota(&mut self, user: Option<&User>, quota: Quota, amount: usize) {
        self.usage.remove(user, quota, amount);
    }
}
