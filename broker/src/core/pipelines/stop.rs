//! A clean stop, from `Core::stop` until the last connection is closed.

use tracing::error;

use crate::core::{Core, stopping};

impl Core {
    /// Stops because the overlay knows of a later run of this broker, as it does once a copy of the data folder has been
    /// started. Peers then take this run's items for repeats, and drop them. A restart begins a run that is later still.
    pub(in crate::core) fn yield_to_later_run(&mut self) {
        if !std::mem::replace(&mut self.context.is_superseded, true) {
            error!("the overlay knows of a later run of this broker, so this one stops");
            self.stop(self.context.now);
        }
    }

    pub(crate) fn is_superseded(&self) -> bool {
        self.context.is_superseded
    }

    /// A stopping broker announces its last position, and serves repairs until no broker needs its
    /// journal. Once its queues have drained and all is saved, it closes its connections.
    pub(in crate::core) fn continue_stopping(&mut self) {
        let Some(deadline) = self.context.stop_by else { return };
        if self.journal.is_end_due(self.context.id) {
            self.refresh_tree();
            self.step(|core| core.journal_mut().announce_end());
            self.journal_mut().send_watermark(true);
        }
        let is_drained = |core: &Self| {
            core.journal.is_released(core.overlay.tree()) && core.transport.is_drained()
        };
        if is_drained(self) {
            // With their last cursors, clients resume elsewhere knowing that they missed nothing.
            self.delivery_mut().send_all_cursors();
        }
        if is_drained(self) && self.save_everything() || self.context.now.moment >= deadline {
            self.transport.ids().into_iter().for_each(|id| self.close(id, stopping()));
            self.save_everything();
        }
    }
}
