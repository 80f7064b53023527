//! What becomes of whatever was not synced.

use fastrand::Rng;

/// How much of the unsynced state outlasts a power failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Survival {
    /// The device holds exactly what was synced.
    Nothing,
    /// Each sector, length and directory change takes its own chance.
    Random,
}

/// The fate of one unsynced sector.
#[derive(Clone, Copy)]
pub(super) enum Fate {
    Kept,
    Dropped,
    Zeroed,
    Garbled,
}

/// The odds in one power failure.
pub(super) struct Odds<'a> {
    pub rng: &'a mut Rng,
    keep_percent: u8,
    /// Whether what is not kept may be worse than dropped.
    does_damage: bool,
}

impl<'a> Odds<'a> {
    pub fn draw(survival: Survival, rng: &'a mut Rng) -> Self {
        // With even odds alone, a long write would almost never survive whole or nearly whole.
        const KEEP_PERCENTS: [u8; 5] = [0, 50, 50, 90, 100];
        let (keep_percent, does_damage) = match survival {
            Survival::Nothing => (0, false),
            Survival::Random => (KEEP_PERCENTS[rng.usize(..KEEP_PERCENTS.len())], rng.u8(..4) > 0),
        };
        Self { rng, keep_percent, does_damage }
    }

    pub fn keeps(&mut self) -> bool {
        self.rng.u8(..100) < self.keep_percent
    }

    pub fn fate(&mut self) -> Fate {
        if self.keeps() {
            Fate::Kept
        } else if self.does_damage {
            [Fate::Dropped, Fate::Zeroed, Fate::Garbled][self.rng.usize(..3)]
        } else {
            Fate::Dropped
        }
    }
}
