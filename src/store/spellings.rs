//! The other bytes under which a table's keys are stored.
//!
//! Checkpoints and the tool have no Rust types, and tell keys apart by their bytes. One key can have
//! several such *spellings*: format 1 wrote an address in another form, a struct gains a field, and
//! the decimals 1.0 and 1.00 are equal. So a write always spells a key as the table holds it, and a
//! key's first write in a run also deletes whatever other spelling loading met.

use std::collections::HashMap;

use crate::Timestamp;
use crate::codec::{self, Dialect, Encoded, EncodedBuf, Subject};
use crate::format::TableId;
use crate::format::frame::{Change, Update};
use crate::journal::{FrameWriter, Restate};
use crate::sync::KeyHash;

/// A key of a type that is not known.
#[derive(Clone, Copy)]
pub(crate) struct AnyKey<'a> {
    pub hash: KeyHash,
    pub key: &'a dyn Subject,
}

/// How a stored key's bytes compare with those that it would be given now.
enum Spelling {
    Current,
    /// As format 1 would give it. Every key of an upgraded table may be, so this takes no memory.
    Compact,
    Other(EncodedBuf),
}

/// It does not change once the table is loaded.
pub(crate) struct Spellings {
    /// Keys that were written from here on have been put right.
    opened_at: Timestamp,
    has_compact_keys: bool,
    irregular: HashMap<KeyHash, Vec<Irregularity>>,
}

/// What loading met of a key that has an unusual spelling.
#[derive(Default)]
pub(crate) struct Irregularity {
    spellings: Vec<EncodedBuf>,
    /// The last commit that left it a whole state, or deleted it.
    replaced_at: Option<Timestamp>,
    /// Whether a spelling holds more than the key's type does. Another version of the program may
    /// then have several keys where this one has one.
    is_ambiguous: bool,
}

impl Irregularity {
    fn is_of(&self, key: &dyn Subject) -> bool {
        self.spellings.iter().any(|spelling| codec::is_stored_as(key, spelling.as_encoded()))
    }

    /// If it is certain: a commit that replaced all the key's earlier records, under any bytes.
    pub fn replaced_at(&self) -> Option<Timestamp> {
        self.replaced_at.filter(|_| !self.is_ambiguous)
    }
}

impl Spelling {
    fn of(key: &dyn Subject, stored: Encoded<'_>, scratch: &mut Vec<u8>) -> Self {
        let mut is_spelled = |dialect| {
            scratch.clear();
            let encoding = codec::encode_unchecked(scratch, key, dialect);
            encoding.is_ok_and(|encoding| {
                Encoded { encoding, bytes: scratch }.identity() == stored.identity()
            })
        };
        if is_spelled(Dialect::Exact) {
            Self::Current
        } else if is_spelled(Dialect::Compact) {
            Self::Compact
        } else {
            Self::Other(stored.to_buf())
        }
    }
}

impl Spellings {
    pub fn new(opened_at: Timestamp) -> Self {
        let irregular = HashMap::new();
        Self { opened_at, has_compact_keys: false, irregular }
    }

    /// Notes a record of `key`, before it is loaded. `held` is the equal key that the table has.
    pub fn note(
        &mut self,
        key: AnyKey<'_>,
        ct: Timestamp,
        update: Update<'_>,
        held: Option<&dyn Subject>,
        scratch: &mut Vec<u8>,
    ) {
        let (is_known, is_deletion) =
            (self.irregularity(key).is_some(), update.change == Change::Absent);
        if is_deletion && held.is_none() && !is_known {
            return;
        }
        let spelling = Spelling::of(key.key, update.key, scratch);
        self.has_compact_keys |= matches!(spelling, Spelling::Compact);
        let is_usual = !matches!(spelling, Spelling::Other(_))
            && held.is_none_or(|held| codec::encode_alike(held, key.key, scratch));
        if is_known || !is_usual {
            let replaced_at = (update.change != Change::Effect).then_some(ct);
            self.note_irregular(key, replaced_at, spelling, held);
        }
    }

    #[cold]
    fn note_irregular(
        &mut self,
        AnyKey { hash, key }: AnyKey<'_>,
        replaced_at: Option<Timestamp>,
        spelling: Spelling,
        held: Option<&dyn Subject>,
    ) {
        let usual = |key| [Dialect::Exact, Dialect::Compact].map(|dialect| spell(key, dialect));
        let same_hash = self.irregular.entry(hash).or_default();
        let place = same_hash.iter().position(|known| known.is_of(key));
        // The earlier records of a known key were noted themselves.
        let earlier = held.filter(|_| place.is_none()).map(usual);
        let place = place.unwrap_or_else(|| {
            same_hash.reserve_exact(1);
            same_hash.push(Irregularity::default());
            same_hash.len() - 1
        });
        let known = &mut same_hash[place];
        let met = match spelling {
            Spelling::Other(bytes) => {
                known.is_ambiguous |= !codec::has_all_of(key, bytes.as_encoded());
                [Some(bytes), None]
            }
            Spelling::Current | Spelling::Compact => usual(key),
        };
        for spelling in met.into_iter().chain(earlier.into_iter().flatten()).flatten() {
            let identity = spelling.as_encoded().identity();
            if known.spellings.iter().all(|it| it.as_encoded().identity() != identity) {
                known.spellings.reserve_exact(1);
                known.spellings.push(spelling);
            }
        }
        known.replaced_at = replaced_at.or(known.replaced_at);
    }

    /// Takes in what was noted in other shards.
    pub fn absorb(&mut self, other: Self) {
        self.has_compact_keys |= other.has_compact_keys;
        self.irregular.extend(other.irregular);
    }

    /// Whether a write never has anything to put right.
    pub fn is_empty(&self) -> bool {
        !self.has_compact_keys && self.irregular.is_empty()
    }

    #[inline]
    pub fn has_irregular_keys(&self) -> bool {
        !self.irregular.is_empty()
    }

    #[inline]
    pub fn irregularity(&self, key: AnyKey<'_>) -> Option<&Irregularity> {
        self.irregular.get(&key.hash)?.iter().find(|known| known.is_of(key.key))
    }

    /// Before a write to `key`, deletes its other spellings, and says whether to write it whole.
    pub fn retire(
        &self,
        table: TableId,
        key: AnyKey<'_>,
        last_write: Option<Timestamp>,
        frame: &mut FrameWriter,
    ) -> Restate {
        if last_write >= Some(self.opened_at) {
            return Restate::No;
        }
        let is_stored = last_write.is_some();
        let mut restate = Restate::No;
        let irregular = self.irregularity(key).map(|known| &known.spellings);
        let compact = (is_stored && self.has_compact_keys)
            .then(|| spell(key.key, Dialect::Compact))
            .flatten();
        if irregular.is_none() && compact.is_none() {
            return restate;
        }
        let mut bytes = Vec::new();
        // A key that does not encode is refused in a moment.
        let Ok(encoding) = codec::encode_key(&mut bytes, key.key, false, None) else {
            return restate;
        };
        for other in irregular.into_iter().flatten().chain(&compact).map(EncodedBuf::as_encoded) {
            if other.identity() != (Encoded { encoding, bytes: &bytes }).identity() {
                frame.retire(table, other);
                restate = Restate::Always;
            }
        }
        restate
    }
}

fn spell(key: &dyn Subject, dialect: Dialect) -> Option<EncodedBuf> {
    let mut bytes = Vec::new();
    let encoding = codec::encode_unchecked(&mut bytes, key, dialect).ok()?;
    Some(Encoded { encoding, bytes: &bytes }.to_buf())
}
