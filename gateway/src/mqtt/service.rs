//! What all of a broker's MQTT connections share.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use eddy_broker::Handle;
use tokio_util::sync::CancellationToken;

use super::directory::Directory;
use super::message::Converter;

pub(super) struct Service {
    pub broker: Handle,
    pub directory: Directory,
    pub converter: Converter,
    pub counters: Arc<Counters>,
    pub stopping: CancellationToken,
}

#[derive(Debug, Default)]
pub(crate) struct Counters {
    pub clients: AtomicU64,
    pub received: AtomicU64,
    pub sent: AtomicU64,
    pub gaps: AtomicU64,
}

impl Service {
    pub fn new(broker: Handle, directory: Directory) -> Self {
        let converter = Converter::new(&broker.settings().limits);
        Self {
            broker,
            directory,
            converter,
            counters: Arc::default(),
            stopping: CancellationToken::new(),
        }
    }
}
