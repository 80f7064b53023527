//! Time: who issues timestamps, which snapshots are in use, and how much of the past is kept.

mod registry;
mod retention;
mod sequencer;
mod timeline;
mod view;

pub use registry::{Pin, Registry, Role};
pub(crate) use retention::RetentionWindow;
pub use sequencer::Sequencer;
pub(crate) use timeline::{Timeline, WallClock};
pub use view::View;
