//! The log on NATS JetStream.

mod client;
mod connection;
mod cursor;
mod settings;
mod snapshots;

pub use settings::Nats;

use super::log::{Connector, Log, Sealed};

impl Log for Nats {}

impl Sealed for Nats {
    fn connector(self) -> Connector {
        Connector(Box::new(move |_, timeout| connection::open(self, timeout)))
    }
}
