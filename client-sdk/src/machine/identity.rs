//! What a client tells each broker about itself, once it is welcomed: its name, its will and whom it publishes as.

use eddy_protocol::frame::{FromApp, Welcome};
use eddy_protocol::{BatchBuilder, ItemId, Moment, PublisherId, Timestamp};

use super::Machine;
use super::output::lacks_feature;

impl Machine {
    /// Fails, with the reason, if a broker cannot serve this client as its options ask.
    pub(super) fn check_broker(&mut self, welcome: &Welcome) -> Result<(), String> {
        let needs = [(self.outbox.is_some(), "outbox"), (self.options.will.is_some(), "will")];
        if let Some((_, feature)) =
            needs.into_iter().find(|&(is_needed, _)| is_needed && !self.output.has_apps())
        {
            return Err(lacks_feature(feature));
        }
        self.publisher
            .open(welcome)
            .map_err(|error| format!("this broker would refuse what is queued: {error}"))?;
        let checked = self
            .options
            .will
            .iter()
            .try_for_each(|will| self.publisher.check(will, &welcome.limits));
        checked.map_err(|error| format!("this broker would refuse the will: {error}"))
    }

    pub(super) fn introduce(&mut self, now: Moment) {
        if self.options.reads_clock {
            self.broker_clock.ask(now, &mut self.output);
        }
        // The broker gives the will its id and its time when it publishes it.
        let will =
            self.options.will.as_ref().map(|will| {
                let mut item = BatchBuilder::default();
                item.push(&will.stamped(
                    ItemId { publisher: PublisherId(0), sequence: 1 },
                    Timestamp::default(),
                ));
                item.finish()
            });
        if will.is_some() || !self.options.name.is_empty() {
            self.output.send(FromApp::Identify(self.options.name.clone(), will));
        }
        self.options
            .idempotent_as
            .into_iter()
            .for_each(|secret| self.output.send(FromApp::PublishAs(secret)));
    }
}
