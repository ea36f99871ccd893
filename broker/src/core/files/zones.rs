//! Which zone each broker is in. A broker with a zone floods it, and any other is in the zone with no name.

use std::collections::BTreeMap;

use eddy_protocol::BrokerId;
use eddy_protocol::frame::{Extension, FileFrame};

use super::FilesMut;
use crate::core::context::Context;
use crate::core::ids::ConnectionId;
use crate::core::overlay::Overlay;
use crate::core::transport::{Outcome, violation};
use crate::settings::check_name;

const MOST_ZONES: usize = 16 << 10;

struct Zone {
    revision: u64,
    name: String,
}

pub struct Zones(BTreeMap<BrokerId, Zone>);

impl Zones {
    pub fn new(context: &Context) -> Self {
        let own =
            Zone { revision: context.run_start.0, name: context.settings.overlay.zone.clone() };
        Self((!own.name.is_empty()).then_some((context.id, own)).into_iter().collect())
    }

    pub fn of(&self, broker: BrokerId) -> &str {
        self.0.get(&broker).map_or("", |zone| &zone.name)
    }

    /// Brokers must agree on zones, so they forget those of absent brokers only when there are very many.
    pub fn forget_absent(&mut self, overlay: &Overlay) {
        if self.0.len() > MOST_ZONES {
            self.0.retain(|&broker, _| overlay.state(broker).is_some());
        }
    }
}

impl FilesMut<'_> {
    pub(super) fn send_zones(&mut self, link: ConnectionId) {
        for (&broker, zone) in &self.files.zones.0 {
            let frame = FileFrame::Zone(broker, zone.revision, zone.name.clone());
            self.transport.send(link, Extension::File(0, Box::new(frame)));
        }
    }

    pub(super) fn receive_zone(
        &mut self,
        from: ConnectionId,
        broker: BrokerId,
        mut revision: u64,
        mut name: String,
    ) -> Outcome {
        if !name.is_empty() {
            check_name(&name).map_err(|expected| violation(format!("a zone: {expected}")))?;
        }
        if self.files.zones.0.get(&broker).is_some_and(|known| known.revision >= revision) {
            return Ok(());
        }
        // The overlay may still have this broker's zone from an earlier run. The broker then floods its present one with a
        // higher revision, on the sender's link too.
        let is_own = broker == self.context.id;
        if is_own {
            (revision, name) =
                (revision.saturating_add(1), self.context.settings.overlay.zone.clone());
        }
        let frame = Extension::File(0, Box::new(FileFrame::Zone(broker, revision, name.clone())));
        self.overlay.flood(self.transport, Some(from).filter(|_| !is_own), &frame);
        self.files.zones.0.insert(broker, Zone { revision, name });
        self.files.overlay_changed();
        Ok(())
    }
}
