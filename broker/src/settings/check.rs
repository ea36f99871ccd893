//! Checks across keys: whether settings go together, and whether a change needs a restart.

use eddy_filter::Filter;

use super::{Settings, SettingsError, StoreSpec, TlsSettings};

impl Settings {
    /// Checks that the keys go together.
    ///
    /// # Errors
    ///
    /// If they do not.
    pub fn check(&self) -> Result<(), SettingsError> {
        let TlsSettings { cert, key, ca, .. } = &self.tls;
        if self.tls.is_on() && [cert, key, ca].iter().any(|file| file.is_none()) {
            return Err(SettingsError::Conflict("TLS needs all of tls.cert, tls.key and tls.ca"));
        }
        if self.users.is_some() && !self.peers.is_empty() && !self.tls.is_on() {
            return Err(SettingsError::Conflict(
                "a broker with users needs TLS for its links, or anybody could pose as a peer",
            ));
        }
        let for_mqtt = self
            .mqtt_stores()
            .filter(|own| self.stores.iter().all(|one| one.filter != own.filter))
            .count();
        let (listed, limit, capacity) =
            (self.stores.len() + for_mqtt, self.limits.stores, self.manager.capacity);
        if listed > limit {
            let cause = format!("there are more than limits.stores: {listed}, and it is {limit}");
            return Err(SettingsError::BadStore(cause));
        }
        let pinned = if self.manager.pins { listed } else { for_mqtt };
        if self.manager.algorithm.is_some() && pinned + capacity >= limit {
            return Err(SettingsError::NoRoomToMove { limit, capacity, pinned });
        }
        let parse =
            |store: &StoreSpec| Filter::parse_with(&store.filter, self.limits.client.filter());
        let bad = self.stores.iter().find_map(|store| parse(store).err());
        bad.map_or(Ok(()), |error| Err(SettingsError::BadStore(error.to_string())))
    }

    /// Whether `new` differs from these in anything that a reload cannot apply.
    pub fn needs_restart_for(&self, new: &Self) -> bool {
        let Self { peers, users, tls, .. } = new.clone();
        self.tls.is_on() != tls.is_on() || *new != Self { peers, users, tls, ..self.clone() }
    }
}
