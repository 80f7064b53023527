//! The phases, in the order that they run, with their sizes and targets.

pub const SINGLE_WRITES: u64 = 1_000;
pub const BATCHES: u64 = 100;
pub const BATCH_ENTRIES: u64 = 1_000;
pub const POPS: u64 = 5_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    BulkLoad,
    SingleWrites,
    Batches,
    Reads,
    Scans(Access, Length),
    RemoveHalf,
    Pops,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Lending,
    Cloning,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    Entries(u64),
    All,
}

impl Phase {
    pub const ALL: [Self; 12] = [
        Self::BulkLoad,
        Self::SingleWrites,
        Self::Batches,
        Self::Reads,
        Self::Scans(Access::Lending, Length::Entries(10)),
        Self::Scans(Access::Lending, Length::Entries(100)),
        Self::Scans(Access::Lending, Length::All),
        Self::Scans(Access::Cloning, Length::Entries(10)),
        Self::Scans(Access::Cloning, Length::Entries(100)),
        Self::Scans(Access::Cloning, Length::All),
        Self::RemoveHalf,
        Self::Pops,
    ];

    pub fn label(self) -> String {
        match self {
            Self::BulkLoad => "bulk load".to_owned(),
            Self::SingleWrites => "1,000 single writes".to_owned(),
            Self::Batches => "100 batches of 1,000".to_owned(),
            Self::Reads => "random reads".to_owned(),
            Self::Scans(access, length) => {
                let access = if access == Access::Lending { "lending" } else { "cloning" };
                match length {
                    Length::Entries(count) => format!("{access} scans of {count}"),
                    Length::All => format!("{access} scans of all"),
                }
            }
            Self::RemoveHalf => "removing half".to_owned(),
            Self::Pops => "5,000 pops".to_owned(),
        }
    }

    pub fn only_reads(self) -> bool {
        matches!(self, Self::Reads | Self::Scans(..))
    }

    /// How many times as fast as LMDB anabranch should be.
    pub fn target(self) -> Option<f64> {
        match self {
            Self::BulkLoad => Some(1.5),
            Self::Scans(Access::Lending, Length::Entries(10)) => Some(1.0),
            Self::Reads | Self::Scans(Access::Lending, _) => Some(2.0),
            Self::Scans(Access::Cloning, _) | Self::Pops => Some(0.5),
            Self::SingleWrites | Self::Batches | Self::RemoveHalf => None,
        }
    }
}
