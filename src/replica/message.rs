//! The messages of the log. Each is one member's batch of records.
//!
//! ```text
//! message = "ANBL" version  cluster member number  seen hash  (length record)*
//! record  = 0 transaction | 1 control
//! ```

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::log::{ClusterId, Position};
use crate::codec::{self, Dialect, Encoded, Encoding, Subject};
use crate::engine::Declared;
use crate::engine::replicated::{LoggedTransaction, TRANSACTION};
use crate::format::frame::Malformed;
use crate::format::wire::{Input, push_bytes, push_number};
use crate::sync::Arc;

const PREAMBLE: &[u8] = b"ANBL\x01";
const CONTROL: u8 = 1;

/// Drawn at random for each join.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct MemberId(pub u64);

/// A member's batches count from 0, which is its join.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct BatchId {
    pub member: MemberId,
    pub number: u64,
}

/// How far a replica has come, and what it has made of the log up to there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Mark {
    pub cluster: ClusterId,
    pub position: Position,
    pub hash: u32,
}

pub(super) struct Message<'a> {
    pub batch: BatchId,
    /// Its sender's, when it was first sent.
    pub mark: Mark,
    records: Input<'a>,
}

pub(super) enum Record<'a> {
    Transaction(LoggedTransaction<'a>),
    Control(Control),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "lowercase")]
pub(super) enum Control {
    /// It counts only as the log's first message.
    Found(Founding),
    Join(Vec<Declared>),
    Leave,
    Declare(Declared),
    Drop(String),
    Barrier,
    /// Its sender is to publish a snapshot.
    Snapshot,
    /// Its sender has read that snapshot back.
    Published {
        position: Position,
        bytes: u64,
    },
    /// Its sender has halted at a hash that those who read this have passed.
    Dissent,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Founding {
    pub rules: Rules,
    pub is_seeded: bool,
}

/// What all the replicas of a cluster must agree on. Its first message fixes them.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Rules {
    /// History is kept for one to two epochs, each of which ends at any of these.
    pub epoch_commits: u64,
    pub epoch_bytes: u64,
    pub epoch_time: Duration,
    /// A snapshot is due after at least so much log.
    pub snapshot_bytes: u64,
    /// A member that is silent for so long has left.
    pub lease: Duration,
}

impl Default for Rules {
    fn default() -> Self {
        let half_a_minute = Duration::from_secs(30);
        Self {
            epoch_commits: 1 << 16,
            epoch_bytes: 16 << 20,
            epoch_time: half_a_minute,
            snapshot_bytes: 32 << 20,
            lease: half_a_minute,
        }
    }
}

impl Control {
    pub fn encode(&self) -> Vec<u8> {
        let mut record = vec![CONTROL];
        push_own(&mut record, &codec::payload(self));
        record
    }
}

/// Appends one of our own types.
pub(super) fn push_own(out: &mut Vec<u8>, value: &dyn Subject) {
    codec::encode_unchecked(out, value, Dialect::Exact).expect("our own types always encode");
}

pub(super) fn read_own<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Malformed> {
    codec::decode(Encoded { encoding: Encoding::Readable, bytes }).map_err(|_| Malformed)
}

impl<'a> Message<'a> {
    pub fn encode<'r>(
        batch: BatchId,
        mark: Mark,
        records: impl IntoIterator<Item = &'r [u8]>,
    ) -> Arc<[u8]> {
        let mut out = PREAMBLE.to_vec();
        for number in
            [mark.cluster.0, batch.member.0, batch.number, mark.position.0, mark.hash.into()]
        {
            push_number(&mut out, number);
        }
        records.into_iter().for_each(|record| push_bytes(&mut out, record));
        out.into()
    }

    /// One that is none of its sender's batches: a founding or a dissent.
    pub fn encode_notice(member: MemberId, mark: Mark, control: &Control) -> Arc<[u8]> {
        Self::encode(BatchId { member, number: 0 }, mark, [&control.encode()[..]])
    }

    pub fn read(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut input = Input(bytes.strip_prefix(PREAMBLE).ok_or(Malformed)?);
        let cluster = ClusterId(input.number()?);
        let batch = BatchId { member: MemberId(input.number()?), number: input.number()? };
        let (position, hash) =
            (Position(input.number()?), input.number()?.try_into().map_err(|_| Malformed)?);
        Ok(Self { batch, mark: Mark { cluster, position, hash }, records: input })
    }

    /// Stop at the first error.
    pub fn records(&self) -> impl Iterator<Item = Result<Record<'a>, Malformed>> + use<'a> {
        self.record_bytes().map(|bytes| Record::read(bytes?))
    }

    pub fn record_bytes(&self) -> impl Iterator<Item = Result<&'a [u8], Malformed>> + use<'a> {
        let mut rest = self.records;
        std::iter::from_fn(move || (!rest.is_empty()).then(|| rest.sized()))
    }

    pub fn founding(&self) -> Option<Founding> {
        match self.notice()? {
            Control::Found(founding) => Some(founding),
            _ => None,
        }
    }

    pub fn notice(&self) -> Option<Control> {
        match self.records().take(usize::from(self.batch.number == 0)).next()? {
            Ok(Record::Control(notice @ (Control::Found(_) | Control::Dissent))) => Some(notice),
            _ => None,
        }
    }
}

impl<'a> Record<'a> {
    fn read(bytes: &'a [u8]) -> Result<Self, Malformed> {
        match bytes.split_first() {
            Some((&TRANSACTION, rest)) => {
                LoggedTransaction::read(Input(rest)).map(Self::Transaction)
            }
            Some((&CONTROL, rest)) => read_own(rest).map(Self::Control),
            _ => Err(Malformed),
        }
    }
}
