//! The other bytes under which a table's keys are stored.
//!
//! Checkpoints and the tool have no Rust types, and tell keys apart by their bytes. One key can have
//! several such *spellings*: format 1 wrote an address in another form, a struct gains a field, and
//! the decimals 1.0 and 1.00 are equal. So a write always spells a key as the table holds it, and a
//! key's first write in a run also deletes whatever other spelling loading met.

use std::collections::HashMap;

use super::rivals::{Rivals, Turn};
use super::stored::StoredUpdate;
use crate::Timestamp;
use crate::codec::{self, Dialect, Encoded, EncodedBuf, Subject};
use crate::format::TableId;
use crate::format::frame::Change;
use crate::journal::{FrameWriter, Restate};
use crate::sync::KeyHash;

/// A key of a type that is not known.
#[derive(Clone, Copy)]
pub(crate) struct AnyKey<'a> {
    pub hash: KeyHash,
    pub key: &'a dyn Subject,
}

/// How a stored key's bytes compare with those that it would be given now.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Spelling {
    Current,
    /// As format 1 would give it. Every key of an upgraded table may be, so this takes no memory.
    Compact,
    Other,
    /// It holds more than the key's type does.
    Ambiguous,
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

    /// Adds the spelling if it is new.
    fn place_of(&mut self, spelling: Encoded<'_>) -> usize {
        let is_same = |known: &EncodedBuf| known.as_encoded().identity() == spelling.identity();
        self.spellings.iter().position(is_same).unwrap_or_else(|| {
            self.spellings.reserve_exact(1);
            self.spellings.push(spelling.to_buf());
            self.spellings.len() - 1
        })
    }

    /// If it is certain: a commit that replaced all the key's earlier records, under any bytes.
    pub fn replaced_at(&self) -> Option<Timestamp> {
        self.replaced_at.filter(|_| !self.is_ambiguous)
    }
}

impl Spelling {
    /// `key` was decoded from `stored`.
    pub fn of(key: &dyn Subject, stored: Encoded<'_>, scratch: &mut Vec<u8>) -> Self {
        if is_spelled(key, Dialect::Exact, stored, scratch) {
            Self::Current
        } else if is_spelled(key, Dialect::Compact, stored, scratch) {
            Self::Compact
        } else if codec::has_all_of(key, stored) {
            Self::Other
        } else {
            Self::Ambiguous
        }
    }
}

/// What one thread has met of its keys' spellings, while a table is loaded.
pub(crate) struct Notes {
    pub spellings: Spellings,
    /// For each ambiguous key, by its place in `spellings`.
    rivals: HashMap<(KeyHash, usize), Rivals>,
    pub scratch: Vec<u8>,
}

impl Notes {
    pub fn new(opened_at: Timestamp) -> Self {
        Self { spellings: Spellings::new(opened_at), rivals: HashMap::new(), scratch: Vec::new() }
    }

    /// Notes a record before it is loaded, and gives its turn if its key is ambiguous. `key` is the
    /// table's own if that `is_held`, and otherwise the record's.
    pub(super) fn note(
        &mut self,
        key: AnyKey<'_>,
        is_held: bool,
        stored: &StoredUpdate<'_>,
        spelling: Spelling,
    ) -> Option<Turn<'_>> {
        let is_known = self.spellings.irregularity(key).is_some();
        if stored.update.change == Change::Absent && !is_held && !is_known {
            return None;
        }
        self.spellings.has_compact_keys |= spelling == Spelling::Compact;
        let mut is_as_held = |dialect| {
            !is_held || is_spelled(key.key, dialect, stored.update.key, &mut self.scratch)
        };
        let is_usual = match spelling {
            Spelling::Current => is_as_held(Dialect::Exact),
            Spelling::Compact => is_as_held(Dialect::Compact),
            Spelling::Other | Spelling::Ambiguous => false,
        };
        if is_usual && !is_known {
            return None;
        }
        self.note_irregular(key, is_held, stored, spelling == Spelling::Ambiguous)
    }

    #[cold]
    fn note_irregular(
        &mut self,
        AnyKey { hash, key }: AnyKey<'_>,
        is_held: bool,
        stored: &StoredUpdate<'_>,
        is_ambiguous: bool,
    ) -> Option<Turn<'_>> {
        let same_hash = self.spellings.irregular.entry(hash).or_default();
        let place = same_hash.iter().position(|known| known.is_of(key)).unwrap_or_else(|| {
            let mut new = Irregularity::default();
            // Its earlier records were usual, and so were not noted.
            if is_held {
                let usual = [Dialect::Exact, Dialect::Compact].map(|dialect| spell(key, dialect));
                usual.iter().flatten().for_each(|it| _ = new.place_of(it.as_encoded()));
            }
            same_hash.reserve_exact(1);
            same_hash.push(new);
            same_hash.len() - 1
        });
        let known = &mut same_hash[place];
        let rival = Some(known.place_of(stored.update.key)).filter(|_| is_ambiguous);
        known.is_ambiguous |= is_ambiguous;
        if stored.update.change.replaces() {
            known.replaced_at = Some(stored.stamps.ct);
        }
        if !known.is_ambiguous {
            return None;
        }
        Some(Turn { rivals: self.rivals.entry((hash, place)).or_default(), rival })
    }
}

impl Spellings {
    pub fn new(opened_at: Timestamp) -> Self {
        let irregular = HashMap::new();
        Self { opened_at, has_compact_keys: false, irregular }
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

fn is_spelled(
    key: &dyn Subject,
    dialect: Dialect,
    stored: Encoded<'_>,
    scratch: &mut Vec<u8>,
) -> bool {
    scratch.clear();
    let encoding = codec::encode_unchecked(scratch, key, dialect);
    encoding
        .is_ok_and(|encoding| Encoded { encoding, bytes: scratch }.identity() == stored.identity())
}

fn spell(key: &dyn Subject, dialect: Dialect) -> Option<EncodedBuf> {
    let mut bytes = Vec::new();
    let encoding = codec::encode_unchecked(&mut bytes, key, dialect).ok()?;
    Some(Encoded { encoding, bytes: &bytes }.to_buf())
}
